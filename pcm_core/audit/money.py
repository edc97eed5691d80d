"""Checks of every settlement amount and every headline figure."""

from decimal import Decimal

import numpy as np
import polars as pl

from pcm_core.audit.case import Case, Findings, where
from pcm_core.audit.network import Grid
from pcm_core.audit.physics import hours_in_state
from pcm_core.audit.reserve import Requirements
from schemas.results import UNIT_CHARGES

_KEY = ["hour", "participant", "resource", "charge"]
_HALF_CENT = 0.00501
# What loads share, and the charges that each such pool offsets.
_POOLS = {
    "load_reserve": ("reserve",),
    "load_uplift": ("startup", "no_load", "make_whole", "bid_make_whole"),
    "congestion_rent": ("energy", "load_energy"),
}


def _startup_costs(case: Case) -> np.ndarray:
    tiers = case.starts
    reached = tiers.real & (tiers.to <= hours_in_state(case)[:, :, None])
    cost = np.maximum((tiers.price * reached).max(axis=2), tiers.price[:, :, 0])
    return cost * (case.on & ~case.was_on)


def _due(
    names: tuple[list[str], list[str]], charge: str, amounts: np.ndarray, rounding: float
) -> pl.DataFrame:
    """Amounts before rounding, and how far rounding may move each."""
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


def check_money(case: Case, grid: Grid, needs: Requirements) -> Findings:
    case.check_times("settlements")
    paid, summary = case.result.settlements.cast({"hour": pl.Int64}), case.result.summary
    quantity, price = pl.col("quantity").abs(), pl.col("price").abs()
    amount = pl.col("amount").cast(pl.Float64)
    for broken, rule in (
        (~pl.struct(_KEY).is_first_distinct(), "is settled twice"),
        (
            (quantity * price - amount.abs()).abs() > 0.03 + 1e-6 * (price + quantity),
            "is not quantity x price",
        ),
    ):
        for hour, _, resource, charge in paid.filter(broken)[_KEY].rows():
            yield f"{resource}, hour {hour}: {charge} {rule}"
    sums = {
        (h, c): total
        for h, c, total in paid.group_by("hour", "charge").agg(pl.sum("amount")).rows()
    }

    def hourly(*charges: str) -> np.ndarray:
        return np.array(
            [sum((sums.get((t + 1, c), 0) for c in charges), Decimal()) for t in range(case.hours)]
        )

    if (imbalance := sum(sums.values())) != 0:
        yield f"the amounts sum to {imbalance}, not zero"
    for charge, sources in _POOLS.items():
        for t in np.flatnonzero(hourly(charge, *sources) != 0):
            yield f"hour {t + 1}: {charge} does not offset {' and '.join(sources)}"

    energy, startup = case.lmp[case.bus] * (case.energy - case.charge), _startup_costs(case)
    reserve, no_load = (case.awards * needs.award_price).sum(axis=0), case.no_load * case.on
    cost = case.energy_cost + (case.awards * case.reserve_offer).sum(axis=0) + startup + no_load
    lost = cost - energy - reserve
    fills = case.unit("final_mwh", 0) > case.unit("initial_mwh", 0)
    netted = lost.sum(axis=1, keepdims=True).clip(0) * ~(
        case.price_taker.any(axis=1, keepdims=True) | fills
    )
    by_day = netted * lost.clip(0) / np.maximum(lost.clip(0).sum(axis=1, keepdims=True), 1e-12)
    by_hour, units = case.settings.uplift == "hourly", (case.owners, case.units)
    is_daily = (case.is_store | (not by_hour)) & case.settings.make_whole
    due = pl.concat(
        [
            _due(units, "energy", energy, _HALF_CENT),
            _due(
                units, "reserve", reserve, _HALF_CENT * max((case.awards > 0).sum(axis=0).max(), 1)
            ),
            _due(units, "startup", startup * by_hour, _HALF_CENT),
            _due(units, "no_load", no_load * by_hour, _HALF_CENT),
            _due(
                units,
                "make_whole",
                (case.energy_cost - energy).clip(0) * case.made_whole * by_hour,
                2 * _HALF_CENT,
            ),
            # The day's amount rests on every hour's rounded ones.
            _due(units, "make_whole", by_day * is_daily, 0.02 + 2 * _HALF_CENT * case.hours),
            *_due_to_loads(
                case,
                {charge: -hourly(*sources).astype(float) for charge, sources in _POOLS.items()},
            ),
        ]
    )
    both = paid.select(*_KEY, amount).join(due, on=_KEY, how="full", coalesce=True)
    both = both.with_columns(pl.col("amount", "due", "rounding").fill_null(0))
    wrong = both.filter((amount - pl.col("due")).abs() > pl.col("rounding")).sort(_KEY)
    for hour, who, resource, charge, found, expected, _ in wrong.head(100).rows():
        cause = f"{charge} is {found:,.2f}, but should be {expected:,.2f}"
        yield f"{resource} of {who}, hour {hour}: {cause}"

    published = np.vstack([case.schedules["bid_cost"], case.stores["bid_cost"]])
    yield from where(
        np.abs(published - cost) > _HALF_CENT,
        "unit",
        case.units,
        "bid_cost is not what it bid for this schedule",
    )
    short = {"shed": case.shed.sum(), "surplus": case.surplus.sum(), "reserve": needs.short.sum()}
    short["overload"] = sum(grid.overload.values())
    noise = 3e-6 * (case.penalty["overload"] or 0) * np.count_nonzero(list(grid.overload.values()))
    unserved = (case.bids.value(case.bids.top) - case.bids.value(case.served)).sum()
    shortage = sum(mw * (case.penalty[kind] or 0) for kind, mw in short.items())
    netted_payment = (
        Decimal((energy + reserve).sum() + netted.sum()) if by_hour else summary.payment
    )
    for name, figure, allowance in (
        ("payment", hourly(*UNIT_CHARGES).sum(), 0),
        ("congestion_rent", hourly("congestion_rent").sum(), 0),
        ("bid_cost", Decimal(cost.sum()), 0.006),
        ("unserved_value", Decimal(unserved), 0.011),
        ("shortage_cost", Decimal(shortage), 0.011 + noise),
        ("netted_payment", netted_payment, 0.006),
    ):
        if abs(getattr(summary, name) - figure) > allowance:
            yield f"{name} is {getattr(summary, name):,.2f}, but should be {figure:,.2f}"
