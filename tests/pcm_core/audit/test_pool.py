"""The audit's own reading of the cost that a storage unit carries."""

from dataclasses import replace

import pytest

from pcm_core.audit import audit
from tests.pcm_core.audit.markets import storing, unaudited
from tests.pcm_core.checks import assert_findings


def emptying(settings=""):
    """It gives 20 MW and then 10, at $30."""
    offers = "s,energy,,20,0", "s,energy,2,10,0"
    return storing("50,20,0,1,30,0", *offers, mw=(100, 100), settings=settings)


def filling(settings=""):
    """It must keep 8 MWh, which cost it $100."""
    return storing("50,20,20,0.8,0,8", mw=[20], settings=settings)


@pytest.mark.parametrize(
    ("files", "pool", "due"),
    [
        (filling(), (5, 70), ("13.00", "170.00")),
        (emptying(), (40, 2000), ("10.00", "500.00")),
        (emptying(), (20, 1500), ("0.00", "0.00")),
        (filling("make_whole = false"), (5, 70), ("5.00", "70.00")),
        (emptying("make_whole = false"), (20, 1500), ("20.00", "1,500.00")),
    ],
    ids=["adds", "draws", "runs dry", "no make-whole to add for", "no make-whole to draw for"],
)
def test_only_the_right_pool_passes(files, pool, due):
    inputs, result = unaudited(files, ("s", 0, *pool))
    forged = result.storage_schedules.with_columns(carried_mwh=1.0, carried_cost=1.0)
    assert_findings(
        audit(inputs, replace(result, storage_schedules=forged)),
        ("unit s", "carried_mwh", f" {due[0]}"),
        ("unit s", "carried_cost", f" {due[1]}"),
    )


def test_a_make_whole_that_forgets_the_pool():
    inputs, _ = unaudited(emptying(), ("s", 0, 20, 1500))
    assert_findings(
        audit(inputs, unaudited(emptying())[1])[:2],
        ("hour 1", "make_whole is 0.00", "400.00"),
        ("hour 2", "make_whole is 0.00", "200.00"),
    )
