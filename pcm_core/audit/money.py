"""Checks of every settlement amount and every headline figure."""

from decimal import Decimal

import numpy as np
import polars as pl

from pcm_core.audit.case import Case, Findings, where
from pcm_core.audit.network import Grid
from pcm_core.audit.physics import startup_costs
from pcm_core.audit.pool import Pool
from pcm_core.audit.reserve import Requirements
from pcm_schemas.results import UNIT_CHARGES

_KEY = ["hour", "participant", "resource", "charge"]
_HALF_CENT = 0.00501
_AMOUNT = pl.col("amount").cast(pl.Float64)
# What loads share, and the charges that each such pool offsets.
_POOLS = {
    "load_reserve": ("reserve",),
    "load_uplift": ("startup", "no_load", "make_whole", "bid_make_whole"),
    "congestion_rent": ("energy", "load_energy"),
}


def _due(
    names: tuple[list[str], list[str]], charge: str, amounts: np.ndarray, rounding: float
) -> pl.DataFrame:
    """Return rows of the amounts due before rounding, and how far rounding may move each."""
    at, hour = np.nonzero(amounts)
    who, resource = (pl.Series(own, dtype=pl.String).gather(at) for own in names)
    frame = pl.DataFrame({"hour": hour + 1, "participant": who, "resource": resource})
    return frame.with_columns(charge=pl.lit(charge), due=amounts[at, hour], rounding=rounding)


def _due_to_loads(case: Case, pools: dict[str, np.ndarray]) -> list[pl.DataFrame]:
    load, mw = case.inputs.tables["load"], pl.col("mw")
    shed = case.shed[case.at(load["bus"]), load["hour"].to_numpy() - 1]
    share = (mw.clip(0) / mw.clip(0).sum().over("hour", "bus")).fill_nan(0)
    fixed = load.select("hour", "participant", resource="bus", mw=mw - pl.Series(shed) * share)
    buyers = [who for who, _ in case.buyers], [bus for _, bus in case.buyers]
    bought = _due(buyers, "", np.ones(case.served.shape), 0).select(
        *_KEY[:3], mw=case.served.ravel()
    )
    taken = pl.concat([fixed, bought]).group_by(_KEY[:3]).sum()
    hour, mws = taken["hour"].to_numpy() - 1, taken["mw"].to_numpy()
    lmp = case.lmp[case.at(taken["resource"]), hour]
    positive = np.bincount(hour, mws.round(6).clip(0))[hour]
    shares = np.where(
        positive > 0, mws.clip(0) / np.maximum(positive, 1e-9), 1 / np.bincount(hour)[hour]
    )
    amounts = {"load_energy": (-lmp * mws, _HALF_CENT + 5e-7 * np.abs(lmp))}
    for charge, pool in pools.items():
        rounding = 0.01 + np.abs(pool[hour]) * 2e-6 / np.where(positive > 0, positive, 1)
        amounts[charge] = pool[hour] * shares, rounding
    above_bid = (case.lmp[case.buyer_bus] * case.served - case.bids.value(case.served)).clip(0)
    return [
        _due(buyers, "bid_make_whole", above_bid, _HALF_CENT),
        *(
            taken.select(*_KEY[:3], charge=pl.lit(c), due=a, rounding=r)
            for c, (a, r) in amounts.items()
        ),
    ]


def _in_own_run(case: Case, is_own: np.ndarray) -> np.ndarray:
    """Mark the hours from which a unit stays on until one of its own hours."""
    found = is_own & case.on
    for t in range(case.hours - 2, -1, -1):
        found[:, t] |= case.on[:, t] & found[:, t + 1]
    return found


class _Earnings:
    """Revenues, costs and daily make-whole, by resource and hour, before rounding."""

    def __init__(self, case: Case, needs: Requirements, pool: Pool) -> None:
        self.energy = case.lmp[case.bus] * (case.energy - case.charge)
        self.reserve = (case.awards * needs.award_price).sum(axis=0)
        self.startup, self.no_load = startup_costs(case), case.no_load * case.on
        awards_cost = (case.awards * case.reserve_offer).sum(axis=0)
        self.cost = case.energy_cost + awards_cost + self.startup + self.no_load

        is_own = np.vstack([case.schedules["is_own"], 0 * case.storage["stored_mwh"]]) > 0
        counted = self.cost - self.startup * _in_own_run(case, is_own) + pool.drawn_cost_by_hour
        lost = np.where(is_own, 0, counted - self.energy - self.reserve)
        own_final_mwh = case.final_mwh
        if case.result.handovers.height:  # a handover is not the unit's own final_mwh
            own_final_mwh = np.fmin(case.unit("final_mwh", 0), case.lowered_final_mwh[:, :1])
        must_fill = own_final_mwh > case.unit("initial_mwh", 0)
        owed = np.where(must_fill, 0, (lost.sum(axis=1, keepdims=True) - pool.added_cost).clip(0))
        in_losing_hours = lost.clip(0).sum(axis=1, keepdims=True)
        self.daily_make_whole = owed * lost.clip(0) / np.maximum(in_losing_hours, 1e-12)


def _hourly(case: Case, *charges: str) -> np.ndarray:
    """Return the published amounts of these charges, summed exactly for each hour."""
    rows = case.result.settlements.filter(pl.col("charge").is_in(charges))
    sums = dict(rows.group_by("hour").agg(pl.sum("amount")).rows())
    return np.array([sums.get(t + 1, Decimal()) for t in range(case.hours)])


def check_money(case: Case, grid: Grid, needs: Requirements) -> Findings:
    """Check each settlement row, each hour's sums, the headline figures and storage pools."""
    case.check_times("settlements")
    carried = Pool(case)
    earnings = _Earnings(case, needs, carried)
    pools = {charge: -_hourly(case, *sources) for charge, sources in _POOLS.items()}
    yield from _check_rows(case)
    yield from _check_sums(case, pools)
    to_loads = _due_to_loads(case, {charge: pool.astype(float) for charge, pool in pools.items()})
    yield from _check_amounts(case, pl.concat([*_due_to_units(case, earnings), *to_loads]))
    yield from _check_figures(case, grid, needs, earnings)
    yield from carried.check()


def _check_rows(case: Case) -> Findings:
    quantity, price = pl.col("quantity").abs(), pl.col("price").abs()
    misfit = (quantity * price - _AMOUNT.abs()).abs()
    for broken, rule in (
        (~pl.struct(_KEY).is_first_distinct(), "is settled twice"),
        (misfit > 0.03 + 1e-6 * (price + quantity), "is not quantity x price"),
    ):
        for hour, _, resource, charge in case.result.settlements.filter(broken)[_KEY].rows():
            yield f"{resource}, hour {hour}: {charge} {rule}"


def _check_sums(case: Case, pools: dict[str, np.ndarray]) -> Findings:
    if (imbalance := case.result.settlements["amount"].sum()) != 0:
        yield f"the amounts sum to {imbalance}, not zero"
    for charge, pool in pools.items():
        for t in np.flatnonzero(_hourly(case, charge) != pool):
            yield f"hour {t + 1}: {charge} does not offset {' and '.join(_POOLS[charge])}"


def _due_to_units(case: Case, earnings: _Earnings) -> list[pl.DataFrame]:
    units, by_the_day = (case.owners, case.units), earnings.daily_make_whole
    most_awards = max((case.awards > 0).sum(axis=0).max(), 1)
    due = [
        _due(units, "energy", earnings.energy, _HALF_CENT),
        _due(units, "reserve", earnings.reserve, _HALF_CENT * most_awards),
    ]
    if case.settings.uplift == "hourly":
        by_the_hour = np.where(case.made_whole, case.energy_cost - earnings.energy, 0).clip(0)
        by_the_day = np.where(case.is_storage, by_the_day, 0)
        due += [
            _due(units, "startup", earnings.startup, _HALF_CENT),
            _due(units, "no_load", earnings.no_load, _HALF_CENT),
            _due(units, "make_whole", by_the_hour, 2 * _HALF_CENT),
        ]
    if case.settings.make_whole:  # the day's amount rests on every hour's rounded ones
        due.append(_due(units, "make_whole", by_the_day, 0.02 + 2 * _HALF_CENT * case.hours))
    return due


def _check_amounts(case: Case, due: pl.DataFrame) -> Findings:
    paid = case.result.settlements.cast({"hour": pl.Int64}).select(*_KEY, _AMOUNT)
    both = paid.join(due, on=_KEY, how="full", coalesce=True)
    both = both.with_columns(pl.col("amount", "due", "rounding").fill_null(0))
    wrong = both.filter((_AMOUNT - pl.col("due")).abs() > pl.col("rounding")).sort(_KEY)
    for hour, who, resource, charge, found, expected, _ in wrong.head(100).rows():
        cause = f"{charge} is {found:,.2f}, but should be {expected:,.2f}"
        yield f"{resource} of {who}, hour {hour}: {cause}"


def _check_figures(case: Case, grid: Grid, needs: Requirements, earnings: _Earnings) -> Findings:
    summary = case.result.summary
    published = np.vstack([case.schedules["bid_cost"], case.storage["bid_cost"]])
    differs = np.abs(published - earnings.cost) > _HALF_CENT
    yield from where(differs, "unit", case.units, "bid_cost is not what it bid for this schedule")

    short = {"shed": case.shed.sum(), "surplus": case.surplus.sum(), "reserve": needs.short.sum()}
    short["overload"] = sum(grid.overload.values())
    shortage = sum(mw * (case.penalty[kind] or 0) for kind, mw in short.items())
    noise = 3e-6 * (case.penalty["overload"] or 0) * np.count_nonzero(list(grid.overload.values()))
    unserved = (case.bids.value(case.bids.top) - case.bids.value(case.served)).sum()
    netted = summary.payment
    if case.settings.uplift == "hourly":
        netted = Decimal((earnings.energy + earnings.reserve + earnings.daily_make_whole).sum())
    for name, figure, allowance in (
        ("payment", _hourly(case, *UNIT_CHARGES).sum(), 0),
        ("congestion_rent", _hourly(case, "congestion_rent").sum(), 0),
        ("bid_cost", Decimal(earnings.cost.sum()), 0.006),
        ("unserved_value", Decimal(unserved), 0.011),
        ("shortage_cost", Decimal(shortage), 0.011 + noise),
        ("netted_payment", netted, 0.006),
    ):
        if abs(getattr(summary, name) - figure) > allowance:
            yield f"{name} is {getattr(summary, name):,.2f}, but should be {figure:,.2f}"
