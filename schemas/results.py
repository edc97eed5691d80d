"""What clearing a day returns."""

from dataclasses import dataclass, fields
from datetime import date
from decimal import Decimal
from typing import Literal

import polars as pl
from pydantic import BaseModel, ConfigDict

from schemas.settings import Mechanism, Method, Pricing

UNIT_CHARGES = ("energy", "reserve", "startup", "no_load", "make_whole")
MONEY = pl.Decimal(24, 2)


class Summary(BaseModel):
    """A result's headline figures: its row in the `runs` table."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    trade_date: date
    input_hash: str
    mechanism: Mechanism
    pricing: Pricing
    method: Method
    status: Literal["optimal", "feasible"]
    payment: Decimal
    netted_payment: Decimal
    bid_cost: Decimal
    congestion_rent: Decimal
    lost_opportunity_cost: Decimal
    bound: float | None
    gap: float | None
    solve_seconds: float
    solver: str
    gap_target: float
    time_limit: float
    hit_time_limit: bool
    note: str | None
    starting_state: str | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """One cleared day. Each frame has the columns of the SQL table of the same name."""

    summary: Summary
    prices: pl.DataFrame
    reserve_prices: pl.DataFrame
    schedules: pl.DataFrame
    line_flows: pl.DataFrame
    settlements: pl.DataFrame
    surrogate_iterations: pl.DataFrame
    surrogate_multipliers: pl.DataFrame


RESULT_TABLES = tuple(f.name for f in fields(Result) if f.type is pl.DataFrame)
