"""What clearing a day returns."""

from dataclasses import dataclass, field, fields
from datetime import date
from decimal import Decimal
from typing import Literal

import polars as pl
from pydantic import BaseModel, ConfigDict

from pcm_schemas.notes import NOTES
from pcm_schemas.settings import Mechanism, Method, Pricing, Uplift

UNIT_CHARGES = ("energy", "reserve", "startup", "no_load", "make_whole")
MONEY = pl.Decimal(24, 2)
# It rises with each release that changes a rule or adds a check. CHANGELOG.md lists the changes.
RULES_VERSION = 5
# A storage unit has only the figures in MWh, and a generating unit only the others.
HANDOVERS = pl.Schema(
    {
        "trade_date": pl.Date(),
        "unit": pl.String(),
        "is_on": pl.Boolean(),
        "hours_owed": pl.Int64(),
        "stored_mwh": pl.Float64(),
        "least_mw": pl.Float64(),
        "most_mw": pl.Float64(),
        "most_mwh": pl.Float64(),
        "own_hours": pl.Int64(),
    }
)


def is_under_current_rules(rules_version: int) -> bool:
    """Return whether a run with this `rules_version` was cleared under this release's rules."""
    return rules_version == RULES_VERSION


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
    unserved_value: Decimal = Decimal()
    shortage_cost: Decimal = Decimal()
    uplift: Uplift = "hourly"
    max_cost_rise: float | None = None
    baseline_total_cost: Decimal | None = None
    baseline_consumer_cost: Decimal | None = None
    started_from_run_id: int | None = None
    baseline_bid_cost: Decimal | None = None
    rules_version: int = RULES_VERSION
    next_date_hash: str | None = None
    practice_consumer_cost: Decimal | None = None

    @property
    def total_cost(self) -> Decimal:
        """Bid cost + unserved value + shortage cost, which bcm minimises."""
        return self.bid_cost + self.unserved_value + self.shortage_cost

    @property
    def consumer_cost(self) -> Decimal:
        """Payment + unserved value + shortage cost, which pcm minimises."""
        return self.payment + self.unserved_value + self.shortage_cost

    @property
    def saving(self) -> Decimal | None:
        """The fall in consumer cost from today's practice. None unless that was worked out."""
        before = self.practice_consumer_cost
        return None if before is None else before - self.consumer_cost

    @property
    def baseline_saving(self) -> Decimal | None:
        """The fall in consumer cost from bcm under the run's own rules. None with no baseline."""
        before = self.baseline_consumer_cost
        return None if before is None else before - self.consumer_cost

    @property
    def cost_rise(self) -> Decimal | None:
        """The rise in total cost from the baseline's. None if there is no baseline."""
        before = self.baseline_total_cost
        return None if before is None else self.total_cost - before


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
    storage_schedules: pl.DataFrame = field(default_factory=pl.DataFrame)
    demand_awards: pl.DataFrame = field(default_factory=pl.DataFrame)
    reserve_awards: pl.DataFrame = field(default_factory=pl.DataFrame)
    reserve_requirements: pl.DataFrame = field(default_factory=pl.DataFrame)
    dc_flows: pl.DataFrame = field(default_factory=pl.DataFrame)
    binding_limits: pl.DataFrame = field(default_factory=pl.DataFrame)
    shortages: pl.DataFrame = field(default_factory=pl.DataFrame)
    skipped_contingencies: pl.DataFrame = field(default_factory=pl.DataFrame)
    baseline: "Result | None" = None  # for pcm: what bcm gives under the same rules
    pricing_dispatch: pl.DataFrame = field(default_factory=pl.DataFrame)
    handovers: pl.DataFrame = field(default_factory=HANDOVERS.to_frame)
    # The least-cost schedule as it is priced and settled today, if the run has other rules.
    practice: "Result | None" = None
    notes: pl.DataFrame = field(default_factory=NOTES.to_frame)
    # Only in a correction: the `schedules` of the run whose commitment it keeps.
    kept_schedules: pl.DataFrame | None = None

    @property
    def is_correction(self) -> bool:
        return self.kept_schedules is not None


RESULT_TABLES = tuple(f.name for f in fields(Result) if f.type is pl.DataFrame)
# The results that a run keeps beside its own.
BESIDE = ("baseline", "practice")
