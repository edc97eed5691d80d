"""An outcome as the tables that users read."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from pcm_core.day import MarketDay
from pcm_core.pricing.candidate import is_candidate
from pcm_core.schedule import Outcome, starts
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
            **{name: np.broadcast_to(a, (len(ids), hours)).T.ravel() for name, a in columns.items()},
        }
    )


def hourly_tables(inputs: DayInputs, day: MarketDay, outcome: Outcome) -> dict[str, pl.DataFrame]:
    schedule, prices, network = outcome.schedule, outcome.prices, day.network
    energy = prices.lmp[network.buses.index(inputs.settings.reference_bus or network.buses[0])]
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
            day.units,
            day.hours,
            is_on=schedule.on,
            is_start=starts(day, schedule.on),
            is_candidate=is_candidate(day, schedule),
            energy_mw=schedule.energy_mw + 0.0,
            reserve_mw=schedule.reserve_mw + 0.0,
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
