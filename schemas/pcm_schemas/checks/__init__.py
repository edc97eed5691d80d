"""Checks across rows and files. Each names the file and row at fault."""

from collections.abc import Collection, Sequence
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from pcm_schemas.checks.dates import outside_dates, overlaps
from pcm_schemas.checks.faults import Faults, date_spans, each_row, listed
from pcm_schemas.checks.network import network_faults, stranded_load
from pcm_schemas.checks.offers import infeasible_offers, offer_limits, offer_prices, offer_sizes
from pcm_schemas.errors import Fault, did_you_mean
from pcm_schemas.fleet import by_fleet, fleet_on, has_dates, is_of_a_dated_id
from pcm_schemas.inputs import Market
from pcm_schemas.rows import DAILY, DATE_COLUMNS, DATED, ROW_MODELS


def check_market(market: Market, faulty_tables: Collection[str] = ()) -> list[Fault]:
    """Return every fault across rows. Gaps in `faulty_tables` prove nothing, and are skipped.

    A check may use only one date's rows and the standing data, as unchanged dates are left out.
    """
    tables = market.tables
    checks = [_repeats(name, tables[name], name in faulty_tables) for name in ROW_MODELS]
    for table, row in ROW_MODELS.items():
        for field, names in row.refers.items():
            if not any(name in faulty_tables and not tables[name].height for name in names.split()):
                rows = tables[table]
                if names == "lines":
                    is_dc = pl.col(field).is_in(
                        tables["dc_lines"]["dc_line"].drop_nulls().implode()
                    )
                    checks.append(_dc_lines_named(rows.filter(is_dc), row.key[0]))
                    rows = rows.filter(~is_dc)
                checks.append(_unknown_ids(rows, field, ids := _ids(market, names.split())))
                if table in DAILY and not any(name in faulty_tables for name in names.split()):
                    checks.append(outside_dates(rows, field, ids))
    checks += [
        _shared_ids(_ids(market, pair)) for pair in (("units", "storage"), ("lines", "dc_lines"))
    ]
    for name in ("buses", "units"):
        if name not in faulty_tables and not tables[name].height:
            checks.append(iter([Fault(f"{name}.csv", "has no rows.")]))
    if "buses" not in faulty_tables and tables["buses"].height:
        checks.append(_places(market))
    parts = _by_fleet(market)
    checks += [*map(offer_limits, parts), offer_prices(market)]
    checks += [offer_sizes(part, whole="bids" not in faulty_tables) for part in parts]
    if "load" not in faulty_tables:
        checks.append(_missing_hours(market))
    if (faults := list(chain(*checks))) or faulty_tables:
        return faults
    checks = [*map(_no_units, parts), *map(stranded_load, parts), network_faults(market)]
    return list(dict.fromkeys(chain(*checks, *map(infeasible_offers, parts))))


def _by_fleet(market: Market) -> list[Market]:
    """Return the market in parts, each with the dates that share a fleet, and with that fleet."""
    if not any(has_dates(market.tables[name]) for name in DATED):
        return [market]
    groups = by_fleet(market.tables, filter(None, market.dates_of(*DAILY)))
    return [Market(market.settings, fleet_on(market.on(days).tables, days[0])) for days in groups]


def _no_units(part: Market) -> Faults:
    if not part.tables["units"].height and (days := part.dates_of("bids")):
        yield Fault("units.csv", f"has no unit on {date_spans(days, 3)}.", field="from_date")


def _repeats(table: str, frame: pl.DataFrame, is_faulty: bool) -> Faults:
    """Yield a fault for each row that repeats another. Dated rows do so only by overlapping."""
    if table in DATED and has_dates(frame):
        is_dated = is_of_a_dated_id(key := ROW_MODELS[table].key[0])
        if not is_faulty:  # a date that could not be read would pass for a blank
            yield from overlaps(frame.filter(is_dated), key)
        frame = frame.filter(~is_dated)
    if frame.height > 1:
        yield from duplicates(table, frame)


def duplicates(table: str, frame: pl.DataFrame) -> Faults:
    """Yield a fault for each row that repeats an earlier row's key."""
    key = list(ROW_MODELS[table].key)
    required = [name for name in key if ROW_MODELS[table].model_fields[name].is_required()]
    if any(frame[name].has_nulls() for name in required):
        frame = frame.drop_nulls(required)
    if table == "bids":  # only energy has several rows for an hour, one for each block
        frame = frame.with_columns(
            pl.when(pl.col("product") == "energy").then("mw"),
            pl.when(pl.col("product") == "startup").then(pl.col("hours_off").fill_null(0)),
        )
    # Hashes first, which take far less memory than the keys of ten million rows.
    hashes = pl.concat(
        [pl.Series(dtype=pl.UInt64), *(p.hash_rows() for p in frame[key].iter_slices(500_000))]
    ).to_numpy()
    ordered = np.sort(hashes)
    suspects = np.flatnonzero(np.isin(hashes, ordered[1:][ordered[1:] == ordered[:-1]]))
    first = pl.col("file", "row").first().over(key).name.prefix("first_")
    repeats = (
        frame[suspects[:1_000_000]].with_columns(first).filter(~pl.struct(key).is_first_distinct())
    )

    def cause(row: dict[str, Any]) -> str:
        same = ", ".join(f"{name} {row[name]}" for name in key if row[name] is not None)
        advice = " On a clock-change day, write the repeated hour as 02X." * (
            table in ("load", "reserve") and row["hour"] in (1, 2, 3)
        )
        other = f"{row['first_file']} " * (row["first_file"] != row["file"])
        return f"is a duplicate of {other}row {row['first_row']} ({same}).{advice}"

    return each_row(repeats, key[0] if len(key) == 1 else None, cause)


def _ids(market: Market, tables: Sequence[str]) -> pl.DataFrame:
    """Return the ids of tables that share one set, each with its table, file, row and dates."""
    dates = DATE_COLUMNS if tables[0] in DATED else ()
    parts = [
        market.tables[t].select("file", "row", *dates, id=ROW_MODELS[t].key[0], table=pl.lit(t))
        for t in tables
    ]
    return pl.concat(parts).drop_nulls("id")


def _unknown_ids(frame: pl.DataFrame, field: str, known: pl.DataFrame) -> Faults:
    if not (unknown := frame.filter(~pl.col(field).is_in(known["id"].implode()))).height:
        return iter(())
    hints = {id_: did_you_mean(id_, known["id"]) for id_ in unknown[field].unique().sort().head(20)}
    kind, files = field.rpartition("_")[2], " or ".join(known["file"].unique(maintain_order=True))
    return each_row(
        unknown,
        field,
        lambda row: (
            f"{kind} {row[field]} is not in {files or 'the market'}.{hints.get(row[field], '')}"
        ),
    )


def _dc_lines_named(rows: pl.DataFrame, kind: str) -> Faults:
    return each_row(
        rows,
        "line",
        lambda row: (
            f"{row['line']} is a DC line, and a DC line cannot be named in any {kind}. "
            "Only AC lines can. To limit it, use its limit_mw or an outage."
        ),
    )


def _shared_ids(ids: pl.DataFrame) -> Faults:
    ids = ids.with_columns(pl.col("table", "file").first().over("id").name.prefix("first_"))
    return each_row(
        ids.filter(pl.col("table") != pl.col("first_table")),
        None,
        lambda row: f"{row['id']} is also an id in {row['first_file']}, and the two share one set.",
    )


def _places(market: Market) -> Faults:
    buses, reference = market.tables["buses"], market.settings.reference_bus or ""
    if reference not in buses["bus"]:
        cause = (
            f"bus {reference} is not in {buses['file'][0]}.{did_you_mean(reference, buses['bus'])}"
        )
        yield Fault("market.toml", cause, field="reference_bus")
    zones = buses.select("file", id="zone").drop_nulls("id")
    yield from _unknown_ids(market.tables["reserve"], "zone", zones)


def _missing_hours(market: Market) -> Faults:
    load = market.tables["load"]
    hours = {day: market.settings.hours_in(day) for day in load["trade_date"].unique()}
    series = (
        load.lazy()
        .with_columns(
            hours=pl.col("trade_date").replace_strict(hours, default=0, return_dtype=pl.Int64)
        )
        .group_by("trade_date", "bus", "participant")
        .agg(
            pl.first("file", "row", "hours"),
            given=pl.lit(2, pl.Int64).pow("hour").bitwise_or(),  # a bit for each hour
        )
        .filter((pl.col("given") // 2 + 1) % pl.lit(2, pl.Int64).pow("hours") != 0)
        .collect(engine="streaming")
        .sort("bus")
    )

    def cause(row: dict[str, Any]) -> str:
        missing = [hour for hour in range(1, row["hours"] + 1) if not row["given"] >> hour & 1]
        return (
            f"bus {row['bus']} has no load for hour {listed(missing)} of {row['trade_date']}, "
            f"which has {row['hours']} hours. Give every hour, with 0 where there is none."
        )

    return each_row(series, "hour", cause)
