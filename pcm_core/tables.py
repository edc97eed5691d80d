"""An outcome as the tables that users read."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from pcm_core.day import MarketDay
from pcm_core.mechanisms.surrogate import Trace
from pcm_core.pricing.candidate import is_candidate
from pcm_core.schedule import Outcome, bid_costs, starts
from schemas.inputs import DayInputs


def with_intervals(inputs: DayInputs, frame: pl.DataFrame) -> pl.DataFrame:
    """Put the date, the hour and the instant it starts first."""
    instants = pl.Series(inputs.interval_starts).gather(frame["hour"] - 1)
    return frame.select(
        pl.lit(inputs.trade_date).alias("trade_date"),
        "hour",
        instants.alias("interval_start"),
        pl.exclude("hour"),
    )


def _long(key: str, ids: Sequence[str], hours: int, **columns: np.ndarray) -> pl.DataFrame:
    """Arrays by id and hour as one row for each hour and id."""
    return pl.DataFrame(
        {
            "hour": np.repeat(np.arange(1, hours + 1), len(ids)),
            key: pl.Series(list(ids) * hours, dtype=pl.String),
            **{
                name: np.broadcast_to(a, (len(ids), hours)).T.ravel() for name, a in columns.items()
            },
        }
    )


def _reference(inputs: DayInputs, day: MarketDay) -> int:
    buses = day.network.buses
    return buses.index(inputs.settings.reference_bus or buses[0])


def hourly_tables(inputs: DayInputs, day: MarketDay, outcome: Outcome) -> dict[str, pl.DataFrame]:
    schedule, prices, network = outcome.schedule, outcome.prices, day.network
    energy = prices.lmp[_reference(inputs, day)]
    limit = np.where(np.isfinite(network.limit_mw), network.limit_mw, np.nan)
    congestion = (prices.lmp - energy).round(6)
    return {
        "prices": _long(
            "bus", network.buses, day.hours, lmp=prices.lmp, energy=energy, congestion=congestion
        ),
        "reserve_prices": pl.DataFrame(
            {
                "hour": np.arange(1, day.hours + 1),
                "requirement_mw": day.requirement_mw.round(6),
                "price": prices.reserve_price,
            }
        ),
        "schedules": _long(
            "unit",
            day.units.ids,
            day.hours,
            is_on=schedule.on,
            is_start=starts(day, schedule.on),
            is_candidate=is_candidate(day, schedule),
            energy_mw=schedule.energy_mw + 0.0,
            reserve_mw=schedule.reserve_mw + 0.0,
            bid_cost=bid_costs(day, schedule).round(6) + 0.0,
        ),
        "line_flows": _long(
            "line",
            network.lines,
            day.hours,
            flow_mw=day.flows_mw(schedule.energy_mw).round(6) + 0.0,
            limit_mw=limit[:, None],
            shadow_price=prices.shadow_price,
        ).fill_nan(None),
    }


def surrogate_tables(
    inputs: DayInputs, day: MarketDay, trace: Trace | None
) -> dict[str, pl.DataFrame]:
    """Both are empty for other methods. A line is left out while its multiplier never moves."""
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
