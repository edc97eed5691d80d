"""An outcome as the tables that users read."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from pcm_core.day import MarketDay
from pcm_core.day.balance import injection_mw, shortages_mw
from pcm_core.day.costs import bid_costs
from pcm_core.price_rules.candidate.prices import is_candidate
from pcm_core.quantities import holders, quantities_mw
from pcm_core.schedule import Outcome, Schedule, rounded
from pcm_core.search.surrogate import Trace
from pcm_schemas.inputs import DayInputs

_SKIPPED = pl.Schema(
    {"hour": pl.Int64(), "contingency": pl.String(), "cut_off_buses": pl.List(pl.String)}
)
_PRICING_DISPATCH = pl.Schema(
    {"hour": pl.Int64(), **dict.fromkeys(("kind", "name", "bus"), pl.String()), "mw": pl.Float64()}
)


def with_intervals(inputs: DayInputs, frame: pl.DataFrame) -> pl.DataFrame:
    """Return the rows with `trade_date`, `hour` and `interval_start` as their first columns."""
    instants = pl.Series(inputs.interval_starts).gather(frame["hour"] - 1)
    return frame.select(
        pl.lit(inputs.trade_date).alias("trade_date"),
        "hour",
        instants.alias("interval_start"),
        pl.exclude("hour"),
    )


def _long(key: str, ids: Sequence[str], hours: int, **columns: np.ndarray) -> pl.DataFrame:
    """Return arrays by id and hour as one row for each hour and id."""
    return pl.DataFrame(
        {
            "hour": np.repeat(np.arange(1, hours + 1), len(ids)),
            key: pl.Series(ids, dtype=pl.String).gather(np.tile(np.arange(len(ids)), hours)),
            **{
                name: np.broadcast_to(a, (len(ids), hours)).T.ravel() for name, a in columns.items()
            },
        }
    )


def _reference(inputs: DayInputs, day: MarketDay) -> int:
    buses = day.network.buses
    return buses.index(inputs.settings.reference_bus or buses[0])


def hourly_tables(inputs: DayInputs, day: MarketDay, outcome: Outcome) -> dict[str, pl.DataFrame]:
    """Return the result's hourly tables by name, but for settlements and the surrogate's."""
    schedule, prices, units, storage = outcome.schedule, outcome.prices, day.units, day.storage
    energy, count, hours = prices.lmp[_reference(inputs, day)], len(units.ids), day.hours
    congestion, cost = (prices.lmp - energy).round(6), rounded(bid_costs(day, schedule))
    pool_mwh, pool_cost = storage.pool_after(schedule, prices.lmp[storage.bus], day.uplift)
    buyers = _long(
        "participant",
        day.buyers.ids,
        hours,
        bus=day.buyers.bus[:, None],
        served_mw=schedule.served_mw,
    )
    return {
        "prices": _long(
            "bus", day.network.buses, hours, lmp=prices.lmp, energy=energy, congestion=congestion
        ),
        "schedules": _long(
            "unit",
            units.ids,
            hours,
            is_on=schedule.on,
            is_start=units.starts(schedule.on),
            is_candidate=is_candidate(day, schedule),
            energy_mw=schedule.energy_mw + 0.0,
            reserve_mw=schedule.reserve_mw[day.reserve.products.index("reserve"), :count] + 0.0,
            bid_cost=cost[:count],
            is_own=units.is_own,
            own_hours_owed=units.own_hours_owed[:, None],
        ),
        "storage_schedules": _long(
            "unit",
            storage.ids,
            hours,
            charge_mw=schedule.charge_mw,
            discharge_mw=schedule.discharge_mw,
            stored_mwh=rounded(storage.stored_mwh(schedule.charge_mw, schedule.discharge_mw)),
            bid_cost=cost[count:],
            lowered_final_mwh=storage.lowered_final_mwh[:, None],
            carried_mwh=rounded(pool_mwh)[:, None],
            carried_cost=rounded(pool_cost)[:, None],
        ).with_columns(pl.col("lowered_final_mwh").fill_nan(None)),
        "demand_awards": buyers.with_columns(
            bus=pl.Series(day.network.buses).gather(buyers["bus"])
        ),
        **_reserve_tables(inputs, day, outcome),
        **_network_tables(day, outcome),
        "shortages": _shortages(day, schedule),
        "pricing_dispatch": _pricing_dispatch(day, schedule, prices.pricing_run or schedule),
    }


def _reserve_tables(inputs: DayInputs, day: MarketDay, outcome: Outcome) -> dict[str, pl.DataFrame]:
    reserve, price, hours = day.reserve, outcome.prices.requirement_price, day.hours
    products, zones = zip(*reserve.requirements)
    covers_spinning = [
        zone is None and product in ("reserve", "non_spinning")
        for product, zone in reserve.requirements
    ]
    awards = (
        _long("unit", inputs.resources["unit"].to_list(), hours, mw=mw, price=own.round(6)).select(
            "hour", "unit", pl.lit(product).alias("product"), "mw", "price"
        )
        for product, mw, own in zip(
            reserve.products, outcome.schedule.reserve_mw, reserve.price_of_awards(price)
        )
    )
    needs = _long(
        "product", products, hours, requirement_mw=reserve.required_mw.round(6), shadow_price=price
    )
    return {
        "reserve_prices": pl.DataFrame(
            {
                "hour": np.arange(1, hours + 1),
                "requirement_mw": reserve.stated_mw[0].round(6),
                "price": price[covers_spinning].sum(axis=0).round(6),
            }
        ),
        "reserve_awards": pl.concat(awards)
        .filter(pl.col("mw") > 0)
        .sort("hour", "unit", "product"),
        "reserve_requirements": needs.insert_column(
            2, pl.Series("zone", zones * hours, pl.String)
        ).filter(~np.isnan(reserve.stated_mw).T.ravel()),
    }


def _network_tables(day: MarketDay, outcome: Outcome) -> dict[str, pl.DataFrame]:
    network, prices, schedule = day.network, outcome.prices, outcome.schedule
    hour, element, contingency, sign = network.parts(prices.limits)
    injection, (factors, loop_flow_mw) = injection_mw(day, schedule), network.linear(prices.limits)
    flow_mw = sign * ((factors * injection[:, hour].T).sum(axis=1) + loop_flow_mw)
    kind = np.select(
        [contingency >= 0, element < len(network.lines)], ["contingency", "line"], "interface"
    )
    plain, shadow = kind == "line", np.zeros(network.rating_mw.shape)
    np.add.at(shadow, (element[plain], hour[plain]), (sign * prices.shadow_price)[plain])
    unlimited = pl.col("limit_mw").replace(np.inf, None)
    skipped = [
        (t + 1, network.contingencies[case], [network.buses[bus] for bus in buses])
        for t, topology in enumerate(network.topologies if network.contingencies else ())
        for case, buses in topology.outages.skipped.items()
    ]
    return {
        "line_flows": _long(
            "line",
            network.lines,
            day.hours,
            flow_mw=rounded(network.flows_mw(injection)),
            limit_mw=network.rating_mw,
            shadow_price=shadow + 0.0,
        ).with_columns(unlimited),
        "dc_flows": _long(
            "dc_line",
            network.dc_lines,
            day.hours,
            flow_mw=schedule.dc_mw,
            limit_mw=network.dc_limit_mw,
        ).with_columns(unlimited),
        "binding_limits": pl.DataFrame(
            {
                "hour": hour + 1,
                "kind": pl.Series(kind.tolist(), dtype=pl.String),
                "name": pl.Series(network.elements, dtype=pl.String).gather(element),
                "contingency": pl.Series([None, *network.contingencies], dtype=pl.String).gather(
                    contingency + 1
                ),
                "flow_mw": rounded(flow_mw),
                "limit_mw": network.limit_mw(prices.limits),
                "shadow_price": sign * prices.shadow_price + 0.0,
            }
        ),
        "skipped_contingencies": pl.DataFrame(skipped, schema=_SKIPPED, orient="row"),
    }


def _shortages(day: MarketDay, schedule: Schedule) -> pl.DataFrame:
    names = day.network.buses, day.network.buses, day.reserve.names, day.network.elements
    kinds = (
        _long("name", ids, day.hours, mw=mw.round(6)).select(
            "hour", pl.lit(kind).alias("kind"), "name", "mw"
        )
        for ids, (kind, mw) in zip(names, shortages_mw(day, schedule).items())
    )
    return pl.concat(kinds).filter(pl.col("mw") > 0).sort("hour", "kind", "name")


def _pricing_dispatch(day: MarketDay, real: Schedule, pricing_run: Schedule) -> pl.DataFrame:
    """Return rows for the pricing run's MW that differ from the real dispatch."""
    rows, real_mw = [], quantities_mw(day, real)
    for kind, mw in quantities_mw(day, pricing_run).items():
        who = holders(day, kind)
        differing = np.argwhere(mw != real_mw[kind]).tolist()
        rows += [(t + 1, kind, *who[n], mw[n, t]) for n, t in differing]
    return pl.DataFrame(rows, _PRICING_DISPATCH, orient="row").sort("hour", "kind", "name", "bus")


def surrogate_tables(
    inputs: DayInputs, day: MarketDay, trace: Trace | None
) -> dict[str, pl.DataFrame]:
    """Return the surrogate method's iterations and multipliers, which are empty for others.

    A line is left out if its multipliers are always 0.
    """
    if trace is None:
        return {"surrogate_iterations": pl.DataFrame(), "surrogate_multipliers": pl.DataFrame()}
    history = trace.iterations
    multiplier = np.array([iteration.multipliers for iteration in history])
    violation = np.array([iteration.violation_mw for iteration in history])
    # Equation (15): the energy multiplier is that of the market's reference bus.
    multiplier[:, 0] = [trace.nodal(each)[_reference(inputs, day)] for each in multiplier]
    moved = multiplier[:, 2:].any(axis=(0, 2)).reshape(2, -1).any(axis=0)
    kept = np.concatenate([[True, True], moved, moved])
    count, row, hour = np.nonzero(np.broadcast_to(kept[:, None], multiplier.shape))
    lines = [day.network.lines[line] for line in trace.lines]
    kinds = ["energy", "reserve", *np.repeat(["line_forward", "line_reverse"], len(lines)).tolist()]
    multipliers = pl.DataFrame(
        {
            "hour": hour + 1,
            "iteration": count + 1,
            "kind": pl.Series(kinds).gather(row),
            "line": pl.Series([None, None, *lines, *lines], dtype=pl.String).gather(row),
            "multiplier": multiplier[count, row, hour],
            "violation_mw": violation[count, row, hour],
        }
    )
    kept_as_is = "lagrangian", "target", "step_size", "units_solved", "units_accepted", "restarted"
    iterations = pl.DataFrame(
        {
            "trade_date": [inputs.trade_date] * len(history),
            "iteration": range(1, len(history) + 1),
            **{name: [getattr(iteration, name) for iteration in history] for name in kept_as_is},
            "energy_violation_mw": np.abs(violation[:, 0]).sum(axis=1),
            "reserve_violation_mw": np.abs(violation[:, 1]).sum(axis=1),
            "line_violation_mw": violation[:, 2:].clip(0).sum(axis=(1, 2)),
        }
    ).with_columns(accepted=pl.col("units_accepted") > 0)
    return {
        "surrogate_iterations": iterations,
        "surrogate_multipliers": with_intervals(inputs, multipliers),
    }
