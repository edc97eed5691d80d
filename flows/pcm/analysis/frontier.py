"""The saving at each cap on the rise in cost, from one search."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pydantic import TypeAdapter, ValidationError

from pcm.analysis.trade_off import (
    SAME_RULES,
    Costs,
    TradeOff,
    above_practice,
    baseline_is_practice,
    practice,
)
from pcm.intake.readers.values import explain
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.settings import Cap
from pcm_schemas.shares import percent

CAPS = (0.001, 0.005, 0.01, 0.03)
_MOST_CAPS = 20
_SHARES = TypeAdapter(list[Cap])


def checked_caps(caps: Iterable[float | str] | None) -> list[float]:
    """Return the caps as distinct shares in rising order, or `CAPS` for None. Raises BadInput."""
    needs = f'needs a list of 1 to {_MOST_CAPS} caps, each like "1%" or 0.01.'
    try:
        shares = _SHARES.validate_python(CAPS if caps is None else caps)
    except ValidationError as invalid:
        raise BadInput(Fault("--caps", f"{needs} {explain(invalid.errors()[0])}")) from None
    if not 0 < len(set(shares)) <= _MOST_CAPS:
        raise BadInput(Fault("--caps", needs))
    return sorted(set(shares))


def saving_of(run: Mapping[str, Any]) -> TradeOff:
    """Return a run's saving and cost rise against today's practice.

    A run of an earlier release may lack that, and is then measured against its own baseline.
    """
    return TradeOff.of(run) or TradeOff.under_same_rules(run)


def reference_name(run: Mapping[str, Any]) -> str:
    """Return the name of what `saving_of` measures this run against."""
    return practice(run["pricing"]) if TradeOff.of(run) else SAME_RULES


def frontier_table(runs: Sequence[Mapping[str, Any]]) -> tuple[list[str], list[list[str]]]:
    """Return a header and rows: today's practice, the baseline if that differs, and each cap."""
    changes = [saving_of(run) for run in runs]
    has_unmet = any(change.has_unmet for change in changes)

    def paid(costs: Costs) -> list[str]:
        shown = [costs.payment, costs.consumer_cost] if has_unmet else [costs.payment]
        return [f"{amount:,}" for amount in shown]

    header = ["cap", "payment $", *(["consumer cost $"] if has_unmet else [])]
    header += ["saving $", "saving", "cost rise $", "cost rise", "run"]
    starts = {"today's practice": changes[0].before} if TradeOff.of(runs[0]) else {}
    if not baseline_is_practice(runs[0]):
        starts["bcm, same rules"] = TradeOff.under_same_rules(runs[0]).before
    rows = [[name, *paid(costs), "", "", "", "", ""] for name, costs in starts.items()]
    for run, change in zip(runs, changes):
        rows.append(
            [
                percent(run["max_cost_rise"]),
                *paid(change.after),
                f"{change.saving:,}",
                change.saving_share,
                f"{change.cost_rise:,}",
                change.cost_rise_share,
                str(run["run_id"]),
            ]
        )
    if len(starts) > 1:
        same = ["", "", *(f"{TradeOff.under_same_rules(run).saving:,}" for run in runs)]
        for row, cell in zip([header, *rows], ["saving $, same rules", *same]):
            row.insert(-1, cell)
    return header, rows


def above_practice_at_every_cap(runs: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return a warning if even the last run, with the largest cap, costs consumers more."""
    if not runs:
        return []
    return [f"{said} That is at the largest cap." for said in above_practice(runs[-1])]


def cut_short(runs: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return a warning if the time limit stopped any of a frontier's runs."""
    if not any(run["hit_time_limit"] for run in runs):
        return []
    return [
        f"Warning: the time limit of {runs[0]['time_limit']:g} s cut this frontier short, so a "
        "cap may allow more saving than is shown."
    ]


def frontier_warnings(runs: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return the warnings of a frontier's runs, each once."""
    return [*cut_short(runs), *dict.fromkeys(said for run in runs for said in run["warnings"])]


def frontier_remarks(runs: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return the other notes of a frontier's runs, each once."""
    return list(dict.fromkeys(said for run in runs for said in run["remarks"]))
