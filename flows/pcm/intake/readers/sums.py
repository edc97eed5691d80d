"""Rows that only make sense together: totals, blocks, parts of an hour, and a zone's load."""

from collections.abc import Iterator

import polars as pl

from pcm.intake.readers.cells import Notify, too_many_rows
from pcm.intake.readers.headers import Places
from pcm.intake.readers.layouts import SKIPPED, TOTAL
from pcm_schemas import limits
from pcm_schemas.checks.faults import each_row
from pcm_schemas.errors import Fault, did_you_mean
from pcm_schemas.inputs import table_schema

Faults = Iterator[Fault]


def wrong_totals(rows: pl.DataFrame, table: str) -> Faults:
    """Yield a fault for each total that is not the sum of the rows matching its filled cells.

    It may sum all such rows, or those since the last total.
    """
    schema, role = table_schema(table), pl.col("role")
    summed = [name for name, dtype in schema.items() if dtype == pl.Float64]
    keys = [
        n for n in [*schema, "zone", "minute", "block"] if n in rows.columns and n not in summed
    ]
    keys = list(dict.fromkeys(keys))
    ends = rows.group_by("row").agg((role == TOTAL).fill_null(False).all()).filter("role")["row"]
    rows = rows.with_columns(stretch=ends.sort().search_sorted(rows["row"]))
    totals, parts = rows.filter(role == TOTAL), rows.filter(role.ne_missing(TOTAL))
    for filled, some in totals.group_by(pl.col(keys).is_not_null().name.suffix(":filled")):
        on = [name for name, given in zip(keys, filled) if given]
        for name in summed:
            value, found = pl.col(name), some.drop_nulls(name).with_columns(all=0, agrees=False)
            for also in (["stretch"], []) if found.height else ():
                sums = parts.group_by(*on, *also, all=pl.lit(0)).agg(
                    sum=value.filter(role.ne_missing(SKIPPED)).sum(),
                    whole=value.sum(),
                    count=pl.len(),
                )
                found = found.drop("sum", "whole", "count", strict=False)
                found = found.join(sums, on=[*on, *also, "all"], how="left", nulls_equal=True)
                # Each part may have been rounded, but never by enough to hide one that is missing.
                slack = 1e-6 + pl.min_horizontal(0.5 * (pl.col("count") + 1), 5e-4 * value.abs())
                near = [(value - pl.col(s)).abs() <= slack for s in ("sum", "whole")]
                found = found.with_columns(
                    agrees=pl.any_horizontal("agrees", *near).fill_null(False)
                )
            if found.height:
                yield from each_row(
                    found.filter(~pl.col("agrees")),
                    name,
                    lambda r, name=name: (  # type: ignore[misc]
                        f"the total is {r[name]:,.10g}, but the values that were read sum to "
                        f"{r['sum'] or 0:,.10g}."
                    ),
                )


def blocks_out_of_order(rows: pl.DataFrame) -> Faults:
    """Yield a fault for each one-row offer whose blocks do not rise in MW."""
    blocks = rows.filter(pl.col("block") > 0).with_columns(before=pl.col("mw").shift().over("row"))
    return each_row(
        blocks.filter(pl.col("mw") <= pl.col("before")),
        "mw",
        lambda r: (
            f"block {r['block']} ends at {r['mw']:g} MW, and the one before at {r['before']:g}. "
            "Give each block's upper end counted from 0, not its width."
        ),
    )


def has_parts_of_hours(rows: pl.DataFrame) -> bool:
    """Return whether any row covers less than an hour."""
    starts_within = "minute" in rows.columns and rows["minute"].max()
    return bool(starts_within or ("minutes" in rows.columns and (rows["minutes"] < 60).any()))


def whole_hours(rows: pl.DataFrame, notify: Notify) -> tuple[pl.DataFrame, list[Fault]]:
    """Return load averaged into whole hours, and a fault for each hour that is not filled.

    A row starts at its `minute` and lasts its `minutes`, or else as long as the day's shortest.
    """
    series = [name for name in ("trade_date", "bus", "zone", "participant") if name in rows.columns]
    minute, minutes = pl.col("minute"), pl.col("minutes")
    stated = minutes if "minutes" in rows.columns else pl.lit(None, pl.Int64)
    in_order = minutes.sort_by(minute)
    hours = (
        rows.with_columns(parts=minute.n_unique().over(*series, "hour").cast(pl.Int64))
        .with_columns(minutes=stated.fill_null(60 // pl.col("parts").max().over(series)))
        .group_by(*series, "hour", maintain_order=True)
        .agg(
            pl.first("file", "row"),
            ((pl.col("mw") * minutes).sum() / minutes.sum()).round(9),
            minute.sort(),
            is_filled=(minute.sort() == in_order.cum_sum() - in_order).all()
            & (minutes.sum() == 60),
        )
    )
    notify(f"{rows['file'][0]}: load for parts of an hour was averaged into whole hours.")
    needs = "equal parts that fill the hour, each once, and as many as the day's other hours"
    if "minutes" in rows.columns and rows["minutes"].count():
        needs = "rows that fill the hour, with no gap or overlap"
    faults = each_row(
        hours.drop_nulls("hour").filter(~pl.col("is_filled")),
        "interval_start",
        lambda r: (
            f"hour {r['hour']} of {r['trade_date']} has load from minute "
            f"{', '.join(map(str, r['minute'][:13]))}. It needs {needs}."
        ),
    )
    return hours, list(faults)


def split_among_buses(rows: pl.DataFrame, places: Places) -> tuple[pl.DataFrame, list[Fault]]:
    """Return the rows with each zone's load split among its buses, and any faults."""
    rows = rows.with_columns(zone=pl.when(pl.col("bus").is_null()).then("zone"))
    shares, causes, count = list[tuple[str, str, float | None]](), dict[str, str](), rows.height
    for zone, times in rows["zone"].drop_nulls().value_counts().rows():
        buses = places.zones.get(zone, {})
        total = sum(share or 0 for share in buses.values())
        if not buses:
            hint = did_you_mean(zone, places.zones) if len(causes) < 20 else ""
            causes[zone] = f"is not a zone in buses.csv.{hint}"
        elif list(buses.values()) == [None]:
            shares.append((zone, *buses, None))  # type: ignore[arg-type]
        elif abs(total - 1) > 0.001:
            causes[zone] = f"has load_share values in buses.csv that sum to {total:g}, not 1."
        else:
            own = [(zone, bus, share / total) for bus, share in buses.items() if share]
            shares += own
            count += times * (len(own) - 1)
    if count > limits.ROWS:
        raise too_many_rows(rows["file"][0], count)
    faults = each_row(
        rows.filter(pl.col("zone").is_in(list(causes))),
        "zone",
        lambda row: f"{row['zone']!r} {causes[row['zone']]}",
    )
    schema = {"zone": pl.String, "member": pl.String, "share": pl.Float64}
    members = pl.DataFrame(shares, schema=schema, orient="row")
    shared = rows.join(members, on="zone", how="left", maintain_order="left_right").with_columns(
        bus=pl.coalesce("bus", "member"),
        mw=pl.coalesce((pl.col("mw") * pl.col("share")).round(6), "mw"),
    )
    return shared, list(faults)
