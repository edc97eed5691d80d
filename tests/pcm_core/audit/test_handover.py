"""The MW and MWh of a handover are limits like any other."""

from dataclasses import replace
from datetime import timedelta

import polars as pl
import pytest

from pcm_core.audit import audit
from tests.pcm_core.audit.markets import STORAGE, unaudited, with_third
from tests.support import DAY, bids, joined, load

NEXT = DAY + timedelta(1)


def before(next_mw, *offers, next_offers=(), tables=None, **columns):
    """A day of 50 MW, which looks one hour ahead."""
    loads = {"load": joined(load(*[50] * 24), load(*[next_mw] * 24, day=NEXT)), **(tables or {})}
    ahead = {"mw": [50] * 24, "settings": "look_ahead_hours = 1"}
    files = with_third(*offers, tables=loads, initial_hours=9, **ahead, **columns)
    return files | {"bids.csv": joined(files["bids.csv"], bids(*next_offers, day=NEXT))}


def rising(**columns):
    return before(190, ramp_up_mw=10, **columns)


# The market, the limit that binds, and a tighter one.
BINDING = {
    "least_mw": (rising(), 20, 21),
    "most_mw": (before(20, price=5, ramp_down_mw=10), 30, 29),
    "most_mwh": (
        before(
            20,
            "s,energy,,20,9",
            next_offers=["u,energy,,50,-5", "u,self_schedule,,35"],
            tables={"storage": f"{STORAGE}s,1,20,20,20,1,0,0\n"},
            price=-6,
        )
        | {"load.csv": joined(load(*[30] * 24), load(*[20] * 24, day=NEXT))},
        5,
        4,
    ),
}


@pytest.mark.parametrize("column", BINDING)
def test_a_limit_holds_and_explains_the_prices(column):
    files, limit, tighter = BINDING[column]
    inputs, result = unaudited(files)

    def found(value):
        rows = result.handovers.with_columns(pl.col(column).replace(limit, value))
        return "\n".join(audit(inputs, replace(result, handovers=rows)))

    assert found(limit) == ""
    assert f"its handover's {column}" in found(tighter)
    assert "so these are not duals" in found(None)


def test_a_pricing_run_frees_a_fast_start_unit_of_its_handover():
    inputs, result = unaudited(rising(fast_start=True), pricing="fast_start")
    assert result.pricing_dispatch.filter(name="u", hour=24)["mw"].item() == 0
    assert audit(inputs, result) == []
    stray = result.handovers.with_columns(most_mwh=99.0)
    assert "exactly one whole row" in audit(inputs, replace(result, handovers=stray))[0]
