"""The inputs of a plan: today's and the next date's, as one long day's."""

from dataclasses import dataclass, replace
from functools import cached_property

import polars as pl

from pcm_schemas.fleet import Tables
from pcm_schemas.following import by_hour
from pcm_schemas.inputs import DayInputs
from pcm_schemas.rows import DAILY, ROW_MODELS
from pcm_schemas.standing import BIDDERS, repeated_on, unfit_units

# The keys within which an hour's rows replace blank-hour rows. Other tables have no blank hours.
_SERIES = {"bids": ["unit", "product"], "demand_bids": ["participant", "bus"], "outages": ["line"]}
_LINES = {"lines": "line", "dc_lines": "dc_line"}


@dataclass(frozen=True, eq=False, kw_only=True)
class BothDates(DayInputs):
    """The next date's hours are numbered on from today's, and its new resources follow today's.

    A line that exists on only one date is out of service on the other.
    """

    hours: int = 0
    today: DayInputs
    later: DayInputs  # the next date, with stand-ins for the offers that it lacks

    def later_rows(self, table: str) -> tuple[int, pl.DataFrame]:
        rows = self.tables[table].update(self.later.tables[table], on="unit", include_nulls=True)
        return self.today.hours, rows

    @cached_property
    def unit_outages(self) -> pl.DataFrame:
        later = self.later.unit_outages.with_columns(pl.col("hour") + self.today.hours)
        return pl.concat([self.today.unit_outages, later.filter(pl.col("hour") <= self.hours)])


def both_dates(today: DayInputs, next_date: DayInputs) -> BothDates:
    """Return the inputs of today and the next date's first `look_ahead_hours` hours."""
    ahead = min(today.settings.look_ahead_hours, next_date.hours)
    own = _renamed(next_date, today.tables)
    offers = {name: pl.concat([own.tables[name], _stand_ins(name, today, own)]) for name in BIDDERS}
    later = replace(own, tables={**own.tables, **offers})

    added = {**later.tables, "units": _off_today(later.tables["units"], today.hours)}
    tables = {}
    for name in ROW_MODELS:
        if name in DAILY:
            shifted = _hourly(name, later, today, ahead).with_columns(pl.col("hour") + today.hours)
            tables[name] = pl.concat([_hourly(name, today, later, today.hours), shifted])
        else:
            rows = pl.concat([today.tables[name], added[name]])
            tables[name] = rows.unique(ROW_MODELS[name].key, keep="first", maintain_order=True)
    # A daily_energy holds for one date, so it is set apart.
    tables["bids"] = tables["bids"].filter(pl.col("product") != "daily_energy")
    hours = today.hours + ahead
    return BothDates(
        today.trade_date, today.settings, tables, hours=hours, today=today, later=later
    )


def repeated_offers(today: DayInputs, next_date: DayInputs) -> int:
    """Return how many units and buyers filed no row for the next date, and so repeat today's."""
    stand = next_date.standing_offers["lapsed_because"].null_count()
    return stand + sum(_stand_ins(n, today, next_date).n_unique(BIDDERS[n]) for n in BIDDERS)


def _stand_ins(name: str, today: DayInputs, next_date: DayInputs) -> pl.DataFrame:
    """Return today's rows as they would stand on the next date, of bidders that have none there.

    Offers that a unit could then follow from no state are left out.
    """
    fleet = next_date.tables
    rows = today.tables[name].join(fleet[name], on=BIDDERS[name], how="anti")
    rows = repeated_on(name, rows, next_date.trade_date, today.settings, fleet)
    if name != "bids":
        return rows
    return rows.filter(~pl.col("unit").is_in(list(unfit_units(rows, fleet, next_date.hours))))


def _line_ids(tables: Tables) -> pl.Series:
    return pl.concat([tables[name][id_] for name, id_ in _LINES.items()])


def _renamed(next_date: DayInputs, today: Tables) -> DayInputs:
    """Return the next date with other ids for what cannot share today's.

    That is a line whose row changes, and a unit that becomes storage, or the reverse.
    """
    tables = next_date.tables
    changed = {
        row[0]
        for name in _LINES
        for row in {*tables[name].rows()} - {*today[name].rows()}  # its id comes first
    }
    kinds = ("units", "storage"), ("storage", "units")
    converted = {id_ for a, b in kinds for id_ in {*tables[a]["unit"]} & {*today[b]["unit"]}}
    lines = changed & {*_line_ids(today)}
    names = {"line": lines, "dc_line": lines, "unit": converted}

    def renamed(rows: pl.DataFrame) -> pl.DataFrame:
        return rows.with_columns(
            pl.col(column).replace({id_: f"{id_} (from {next_date.trade_date})" for id_ in ids})
            for column, ids in names.items()
            if ids and column in rows.columns
        )

    return replace(next_date, tables={name: renamed(rows) for name, rows in tables.items()})


def _off_today(units: pl.DataFrame, hours: int) -> pl.DataFrame:
    """Return the rows of units that are new at midnight, with their time off counted from today."""
    held = pl.when(pl.col("initial_hours") < 0).then(pl.col("initial_hours") + hours)
    return units.with_columns(
        initial_hours=held.clip(upper_bound=-1),
        initial_mw=pl.lit(None, pl.Float64),
        min_down_h=pl.col("min_down_h") + (held + 1).clip(0).fill_null(0),
    )


def _hourly(name: str, own: DayInputs, other: DayInputs, hours: int) -> pl.DataFrame:
    """Return one date's rows of a daily table, for each of its first hours."""
    rows = own.tables[name]
    if name == "outages":
        absent = sorted({*_line_ids(other.tables)} - {*_line_ids(own.tables)})
        out = pl.DataFrame({"line": absent}, {"line": pl.String})
        rows = pl.concat([rows.drop_nulls("line"), out], how="diagonal")
    return by_hour(rows, _SERIES.get(name, []), hours)
