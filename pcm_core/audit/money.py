"""Checks of every settlement amount and every headline figure."""

from collections import defaultdict
from decimal import Decimal

import numpy as np

from pcm_core.audit.case import Case, Findings, Incomplete, where
from pcm_core.audit.physics import hours_in_state
from schemas.results import UNIT_CHARGES

Key = tuple[int, str, str, str]  # hour, participant, resource, charge
_HALF_CENT = 0.00501


def _startup_costs(case: Case) -> np.ndarray:
    costs, held = np.zeros(case.on.shape), hours_in_state(case)
    for unit, hour in zip(*np.nonzero(case.on & ~case.was_on)):
        reached = [tier for tier in case.tiers[unit] if tier[0] <= held[unit, hour]]
        costs[unit, hour] = max(reached or case.tiers[unit][:1])[1]
    return costs


def check_money(case: Case) -> Findings:
    try:
        case.check_times("settlements")
    except Incomplete as gap:
        yield str(gap)
    paid: dict[Key, float] = {}
    hourly: dict[tuple[int, str], Decimal] = defaultdict(Decimal)
    columns = "hour", "participant", "resource", "charge", "quantity", "price", "amount"
    for hour, who, resource, charge, quantity, price, amount in case.result.settlements[
        columns
    ].rows():
        if (hour, who, resource, charge) in paid:
            yield f"{resource}, hour {hour}: {charge} is settled twice"
        paid[hour, who, resource, charge] = float(amount)
        hourly[hour, charge] += amount
        if price is not None and abs(abs(quantity * price) - abs(float(amount))) > 0.02 + 1e-6 * (
            abs(price) + abs(quantity)
        ):
            yield f"{resource}, hour {hour}: the {charge} amount is not quantity x price"

    def total(charges: tuple[str, ...], hours: range) -> Decimal:
        return sum((hourly[hour, charge] for hour in hours for charge in charges), Decimal())

    if (imbalance := sum(hourly.values())) != 0:
        yield f"the amounts sum to {imbalance}, not zero"
    revenue, startup = case.lmp[case.bus] * case.energy, _startup_costs(case)
    due = _due_to_units(case, revenue, startup)
    loads = case.inputs.tables["load"]["hour", "participant", "bus", "mw"].rows()
    positive, count = np.zeros((2, case.hours + 1))
    for hour, _, _, mw in loads:
        positive[hour] += max(mw, 0)
        count[hour] += 1
    pooled = {
        "load_reserve": ("reserve",),
        "load_uplift": ("startup", "no_load", "make_whole"),
        "congestion_rent": ("energy", "load_energy"),
    }
    pools = {}
    for hour in range(1, case.hours + 1):
        for charge, sources in pooled.items():
            pools[hour, charge] = -total(sources, range(hour, hour + 1))
            if hourly[hour, charge] != pools[hour, charge]:
                yield f"hour {hour}: {charge} does not offset {' and '.join(sources)}"
    for hour, who, bus, mw in loads:
        lmp = case.lmp[case.bus_number[bus], hour - 1]
        due[hour, who, bus, "load_energy"] = -lmp * mw, _HALF_CENT + 5e-7 * abs(lmp)
        share = max(mw, 0) / positive[hour] if positive[hour] else 1 / count[hour]
        for charge in pooled:
            pool = float(pools[hour, charge])
            due[hour, who, bus, charge] = (
                pool * share,
                0.01 + abs(pool) * 1e-6 / (positive[hour] or 1),
            )

    for key in sorted(paid.keys() | due.keys()):
        amount, (expected, rounding) = paid.get(key, 0), due.get(key, (0, 0))
        if abs(amount - expected) > rounding:
            hour, who, resource, charge = key
            yield (
                f"{resource} of {who}, hour {hour}: {charge} is {amount:,.2f}, "
                f"but should be {expected:,.2f}"
            )

    day = range(1, case.hours + 1)
    summary = case.result.summary
    cost = case.energy_cost + case.reserve * case.reserve_offer + startup + case.no_load * case.on
    wrong = np.abs(case.schedules["bid_cost"] - cost) > _HALF_CENT
    yield from where(wrong, "unit", case.units, "bid_cost is not what it bid for this schedule")
    earned = revenue + case.reserve * case.reserve_price
    uplift = (cost - earned).sum(axis=1).clip(0)[~case.price_taker.any(axis=1)]
    for name, figure, allowance in (
        ("payment", total(UNIT_CHARGES, day), 0),
        ("congestion_rent", total(("congestion_rent",), day), 0),
        ("bid_cost", Decimal(cost.sum()), 0.006),
        ("netted_payment", Decimal(earned.sum() + uplift.sum()), 0.006),
    ):
        if abs(getattr(summary, name) - figure) > allowance:
            yield f"{name} is {getattr(summary, name):,.2f}, but should be {figure:,.2f}"
    yield from _check_status(case)


def _due_to_units(
    case: Case, revenue: np.ndarray, startup: np.ndarray
) -> dict[Key, tuple[float, float]]:
    """Each amount before rounding, and how far rounding may move it."""
    owners = case.inputs.tables["units"]["participant"].to_list()
    due = {}
    for charge, amounts, rounding in (
        ("energy", revenue, _HALF_CENT),
        ("reserve", case.reserve * case.reserve_price, _HALF_CENT),
        ("startup", startup, _HALF_CENT),
        ("no_load", case.no_load * case.on, _HALF_CENT),
        ("make_whole", (case.energy_cost - revenue).clip(0) * case.made_whole, 2 * _HALF_CENT),
    ):
        for unit, hour in np.argwhere(amounts).tolist():
            due[hour + 1, owners[unit], case.units[unit], charge] = amounts[unit, hour], rounding
    return due


def _check_status(case: Case) -> Findings:
    summary = case.result.summary
    if (summary.trade_date, summary.input_hash) != (case.inputs.trade_date, case.inputs.input_hash):
        yield "the run does not name these inputs"
    minimised = float(summary.payment if summary.mechanism == "pcm" else summary.bid_cost)
    if summary.bound is None or summary.gap is None:
        if summary.status == "optimal" or summary.bound != summary.gap:
            yield "the status or the gap rests on no bound"
        return
    gap = (minimised - summary.bound) / max(abs(minimised), 1)
    if summary.bound > minimised:
        yield "the bound is above the result that it should bound"
    elif abs(gap - summary.gap) > 1e-9:
        yield "the gap does not follow from the bound"
    elif summary.status == "optimal" and gap > summary.gap_target + 1e-9:
        yield "the status is optimal, but the gap is wider than asked for"
