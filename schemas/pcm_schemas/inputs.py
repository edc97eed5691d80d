"""Validated input tables: a whole market, and the frozen inputs of one day."""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from functools import cache, cached_property
from math import inf
from typing import Any, get_args

import polars as pl

from pcm_schemas.clock import hour_starts
from pcm_schemas.derating import under_outages, unit_outages
from pcm_schemas.fleet import DATED_ROWS, Tables, fleet_on
from pcm_schemas.following import UnitDay, unit_days
from pcm_schemas.rows import CORE_TABLES, DAILY, DATE_COLUMNS, ROW_MODELS
from pcm_schemas.settings import SHORTAGES, Settings
from pcm_schemas.standing import BIDDERS, STANDING_OFFERS, clearable, standing_offers

# The settings that can change a day's result, whatever the options.
_CORE_SETTINGS = "timezone", "reference_bus", "reserve_fraction", "price_cap", "make_whole", "hours"
# Each of the others, with the value that an input hash leaves out. A new default changes no hash.
_NEWER_SETTINGS = {"uplift": "hourly", "n_minus_1": False, "look_ahead_hours": 0}
_NEWER_SETTINGS |= dict.fromkeys(SHORTAGES.values()) | {"standing_offers": False}
RESULT_SETTINGS = (*_CORE_SETTINGS, *_NEWER_SETTINGS)


# The part of the state at midnight that no file gives, for each unit that has any.
CARRIED = pl.Schema(
    {
        "unit": pl.String(),
        "own_hours_owed": pl.Int64(),
        "carried_mwh": pl.Float64(),
        "carried_cost": pl.Float64(),
    }
)


def _column_type(annotation: Any) -> type[pl.DataType]:
    types = {bool: pl.Boolean, int: pl.Int64, float: pl.Float64, date: pl.Date}
    while annotation not in types and get_args(annotation):
        annotation = get_args(annotation)[0]
    return types.get(annotation, pl.String)  # type: ignore[return-value]


@cache
def table_schema(table: str) -> pl.Schema:
    """Return the Polars columns that match a table's row model."""
    fields = ROW_MODELS[table].model_fields
    return pl.Schema({name: _column_type(field.annotation) for name, field in fields.items()})


def empty_table(table: str) -> pl.DataFrame:
    """Return a table with no rows. Its columns `file` and `row` say where a row came from."""
    return pl.DataFrame(schema={**table_schema(table), "file": pl.String, "row": pl.Int64})


def canonical(table: str, frame: pl.DataFrame) -> pl.DataFrame:
    """Return the table in one fixed order, so that no result depends on a file's order."""
    schema = table_schema(table)
    return frame.select(schema.names()).cast(schema).sort(ROW_MODELS[table].key)


@dataclass(frozen=True, eq=False)
class Market:
    """A market folder's validated settings and tables, for any number of dates."""

    settings: Settings
    tables: Tables

    @cached_property
    def dates(self) -> list[date]:
        """The dates that have both load and bids, which may be standing offers."""
        load, demand_bids, bids = map(self.dates_of, ("load", "demand_bids", "bids"))
        return clearable(load, demand_bids, bids, self.settings.standing_offers)

    def dates_of(self, *tables: str) -> set[date]:
        """Return the dates that have a row in any of these daily tables."""
        return {day for name in tables for day in self.tables[name]["trade_date"].unique()}

    def on(self, dates: Collection[date | None]) -> "Market":
        """Return the market with only these dates' daily rows.

        None among the dates keeps the rows whose date could not be read.
        """
        wanted = pl.Series(list(dates), dtype=pl.Date).implode()
        is_wanted = pl.col("trade_date").is_in(wanted, nulls_equal=True)
        daily = {name: self.tables[name].filter(is_wanted) for name in DAILY}
        return Market(self.settings, {**self.tables, **daily})

    def without(self, dates: Collection[date]) -> "Market":
        """Return the market without these dates' daily rows, or rows whose date is unreadable."""
        return self.on(self.dates_of(*DAILY) - {*dates, None})


@dataclass(frozen=True, eq=False)
class DayInputs:
    """Everything one day's result depends on. Units carry their state at the start of the day.

    The fleet is that date's, with its dates blank. Bids include those that stand.
    """

    trade_date: date
    settings: Settings
    tables: Tables
    starting_state: str = "units.csv"  # where that state came from
    # With look-ahead: the next date as it stands, or its faults. `input_hash` leaves both out, so
    # that a change to them alone starts no rerun.
    next_date: "DayInputs | None" = None
    next_date_faults: tuple[str, ...] = ()
    carried: pl.DataFrame = field(default_factory=CARRIED.to_frame)
    standing_offers: pl.DataFrame = field(default_factory=STANDING_OFFERS.to_frame)
    # Not in the input hash: the dates by which submissions lapsed, for a begun day to keep.
    dated_rows: pl.DataFrame = field(default_factory=DATED_ROWS.to_frame)

    @property
    def next_date_hash(self) -> str | None:
        return self.next_date.input_hash if self.next_date else None

    @property
    def hours(self) -> int:
        return self.settings.hours_in(self.trade_date)

    @property
    def interval_starts(self) -> tuple[datetime, ...]:
        return hour_starts(self.trade_date, self.settings.timezone)[: self.hours]

    @cached_property
    def resources(self) -> pl.DataFrame:
        """The unit, bus, participant and fuel of each generating unit, then each storage unit."""
        units = self.tables["units"].select("unit", "bus", "participant", "fuel")
        storage = self.tables["storage"].select(*units.columns[:3], fuel=pl.lit("storage"))
        return pl.concat([units, storage])

    def carried_by(self, table: str) -> pl.DataFrame:
        """Return a row of `carried` for each row of "units" or "storage", with 0 for a blank."""
        ids = self.tables[table].select("unit")
        return ids.join(self.carried, on="unit", how="left", maintain_order="left").fill_null(0)

    def storage_under(self, handovers: pl.DataFrame) -> pl.DataFrame:
        """Return the storage table, with each handover's `stored_mwh` as its `final_mwh`."""
        handed_over = handovers.select("unit", final_mwh="stored_mwh")
        return self.tables["storage"].update(handed_over, on="unit")

    @cached_property
    def unit_outages(self) -> pl.DataFrame:
        """The `most_mw` of each unit and hour that has an outage. It is 0 if the unit is out."""
        return unit_outages(self.tables, self.hours)

    @cached_property
    def offers(self) -> pl.DataFrame:
        """The bids that the day clears on: those of `tables`, as cut by units' outages."""
        bids = self.tables["bids"]
        if not self.outage_mw:
            return bids
        return canonical("bids", under_outages(bids, self.unit_outages, self.hours))

    @cached_property
    def outage_mw(self) -> dict[str, list[float]]:
        """The same by hour, for each unit that has an outage. It is infinite in other hours."""
        found: dict[str, list[float]] = {}
        for unit, hour, mw, _ in self.unit_outages.rows():
            found.setdefault(unit, [inf] * self.hours)[hour - 1] = mw
        return found

    def later_rows(self, table: str) -> tuple[int, pl.DataFrame] | None:
        """Return None, but in a plan: the next date's first hour, and its rows of the table."""
        return None

    @cached_property
    def offered_days(self) -> dict[str, UnitDay]:
        """Each generating unit's day as it was offered, by its id."""
        units, bids = self.tables["units"], self.tables["bids"]
        found = unit_days(units, bids, self.hours, self.later_rows("units"))
        return {unit_day.unit["unit"]: unit_day for unit_day in found}

    @cached_property
    def unit_days(self) -> dict[str, UnitDay]:
        """Each generating unit's constraints for the day, by its id.

        A unit's initial conditions are dropped if it cannot follow its own offers from them.
        An outage cuts its offers, and overrides the limits that it then could not keep.
        """
        found = {}
        for unit, offered in self.offered_days.items():
            most_mw = self.outage_mw.get(unit)
            if most_mw is None or any(offered.cut_to(most_mw).capacity_mw):
                found[unit] = offered.as_cleared(most_mw)
        return found

    @property
    def reset_units(self) -> list[str]:
        """The ids of the units whose initial conditions are dropped."""
        return [unit for unit, unit_day in self.unit_days.items() if unit_day.reset]

    @cached_property
    def input_hash(self) -> str:
        """A SHA-256 of everything that can change the day's result, except the next date.

        Settings, tables and columns added since the first release count only where they are used,
        so that the hashes of stored runs stay valid.
        """
        digest = hashlib.sha256(self.trade_date.isoformat().encode())
        digest.update(repr([getattr(self.settings, name) for name in _CORE_SETTINGS]).encode())
        newer = ((name, getattr(self.settings, name)) for name in _NEWER_SETTINGS)
        if used := sorted(pair for pair in newer if pair[1] != _NEWER_SETTINGS[pair[0]]):
            digest.update(repr(used).encode())
        for name, row in ROW_MODELS.items():
            frame, fields = self.tables[name].drop(DATE_COLUMNS, strict=False), row.model_fields
            if all(frame[column].eq_missing(fields[column].default).all() for column in row.added):
                frame = frame.drop(row.added)
            if name in CORE_TABLES or frame.height:
                # Python's own spelling of numbers, which no library upgrade changes.
                digest.update((name * (name not in CORE_TABLES) + repr(frame.rows())).encode())
        if self.carried.height:
            digest.update(repr(self.carried.rows()).encode())
        if self.standing_offers.height:
            digest.update(repr(self.standing_offers.rows()).encode())
        return digest.hexdigest()


def day_inputs(market: Market, day: date, kept: pl.DataFrame | None = None) -> DayInputs:
    """Return one date's inputs. With look-ahead they include the next date, if that has load.

    `kept` is the `standing_offers` of an earlier run whose standing data the day keeps.
    """
    inputs = one_date(market, day, kept)
    if not market.settings.look_ahead_hours:
        return inputs
    next_date = one_date(market, day + timedelta(days=1))
    # A buyer's early bid is no forecast, unless buyers are all the load that there is.
    load = "load" if inputs.tables["load"].height else "demand_bids"
    has_load = next_date.tables["load"].height or next_date.tables[load].height
    return replace(inputs, next_date=next_date) if has_load else inputs


def one_date(market: Market, day: date, kept: pl.DataFrame | None = None) -> DayInputs:
    """Return one date's rows in canonical order, without hours past the market's horizon."""
    settings, tables = market.settings, fleet_on(market.tables, day)
    in_horizon = (pl.col("hour") <= settings.hours_in(day)).fill_null(True)
    for name in DAILY:
        tables[name] = tables[name].filter(pl.col("trade_date") == day, in_horizon)
    record = STANDING_OFFERS.to_frame()
    if settings.standing_offers:
        standing, record = standing_offers(market.tables, tables, day, settings, kept)
        tables |= {name: pl.concat([tables[name], standing[name]]) for name in BIDDERS}
    tables = {name: canonical(name, rows) for name, rows in tables.items()}
    return DayInputs(day, settings, tables, standing_offers=record)
