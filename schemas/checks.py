"""Checks across rows and files. Each names the file and row at fault."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from datetime import date
from itertools import chain
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from schemas import limits
from schemas.errors import Fault, did_you_mean
from schemas.following import courses, has_limits
from schemas.inputs import Market
from schemas.limits import TOLERANCE_MW
from schemas.reactances import cancelling_lines
from schemas.rows import ROW_MODELS

Faults = Iterator[Fault]
_OFFER = ("trade_date", "unit", "hour")


def each_row(
    rows: pl.DataFrame, field: str | None, cause: Callable[[dict[str, Any]], str]
) -> Faults:
    rows, unseen = rows.head(500_000), max(rows.height - 500_000, 0)
    rows = rows.unique(["file", "row"], keep="first", maintain_order=True).sort("file", "row")
    for row in rows.head(limits.FAULTS_OF_A_KIND).iter_rows(named=True):
        yield Fault(row["file"], cause(row), row["row"], field)
    if (more := rows.height + unseen - limits.FAULTS_OF_A_KIND) > 0:
        yield Fault(rows["file"][-1], f"{more:,} more rows have this fault.", field=field)


def _listed(items: Collection[Any], most: int = 12) -> str:
    shown = ", ".join(map(str, list(items)[:most]))
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def check_market(market: Market, unsound: Collection[str] = ()) -> list[Fault]:
    """Every fault. `unsound` tables had faults of their own, so gaps in them prove nothing."""
    tables = market.tables
    checks = [duplicates(name, tables[name]) for name in ROW_MODELS]
    for table, row in ROW_MODELS.items():
        for field, target in row.refers.items():
            if tables[target].height:
                checks.append(_unknown_ids(tables[table], field, tables[target], target))
    for name in ("buses", "units"):
        if name not in unsound and not tables[name].height:
            checks.append(iter([Fault(f"{name}.csv", "has no rows.")]))
    if not {"buses", "lines"} & set(unsound) and tables["buses"].height:
        checks.append(_network(market))
    checks += [_offer_prices(market), _offer_sizes(market, whole="bids" not in unsound)]
    if "load" not in unsound:
        checks.append(_missing_hours(market))
    faults = list(chain(*checks))
    return faults if faults or unsound else list(_offers_to_follow(market))


def duplicates(table: str, frame: pl.DataFrame) -> Faults:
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


def split_offers(bids: pl.DataFrame) -> Faults:
    """Blocks from two files must not join into an offer that nobody made."""
    offer = (*_OFFER, "product")
    rows = bids.with_columns(pl.col("file", "row").first().over(offer).name.prefix("first_"))
    return each_row(
        rows.filter(pl.col("file") != pl.col("first_file")),
        "unit",
        lambda r: (
            f"unit {r['unit']}'s {r['product']} offer for {r['trade_date']} is also in "
            f"{r['first_file']} row {r['first_row']}. Keep it in one file."
        ),
    )


def _unknown_ids(frame: pl.DataFrame, field: str, target: pl.DataFrame, name: str) -> Faults:
    kind = ROW_MODELS[name].key[0]
    known = target[kind].drop_nulls()
    unknown = frame.filter(~pl.col(field).is_in(known.implode()))
    hints = {id_: did_you_mean(id_, known) for id_ in unknown[field].unique().sort().head(20)}
    return each_row(
        unknown,
        field,
        lambda row: (
            f"{kind} {row[field]} is not in {target['file'][0]}.{hints.get(row[field], '')}"
        ),
    )


def _network(market: Market) -> Faults:
    buses, lines = market.tables["buses"].unique("bus", maintain_order=True), market.tables["lines"]
    number = {bus: position for position, bus in enumerate(buses["bus"])}
    if (reference := market.settings.reference_bus or "") not in number:
        cause = f"bus {reference} is not in {buses['file'][0]}.{did_you_mean(reference, number)}"
        yield Fault("market.toml", cause, field="reference_bus")
    ends = [[number.get(bus, -1) for bus in lines[end]] for end in ("from_bus", "to_bus")]
    if -1 in ends[0] + ends[1]:
        return
    graph = sparse.coo_array(([1] * lines.height, ends), shape=(len(number),) * 2, dtype=float)
    islands = buses.with_columns(island=connected_components(graph, directed=False)[1])
    groups = islands.group_by("island", maintain_order=True).agg("bus", pl.first("file", "row"))
    groups = groups.sort(pl.col("bus").list.len(), descending=True, maintain_order=True)
    yield from each_row(
        groups.slice(1),
        "bus",
        lambda row: (
            f"no line connects the island of bus {_listed(row['bus'], 30)} to bus "
            f"{groups['bus'][0][0]}. Add a line, or clear the island as a market of its own."
        ),
    )
    if not (lines["reactance"] != 0).all() or groups.height > 1:
        return
    cancelling = lines[cancelling_lines(np.array(ends, int).T, lines["reactance"].to_numpy())]
    yield from each_row(
        cancelling.sort("reactance").head(1),
        "reactance",
        lambda _: (
            f"the reactances of lines {_listed(cancelling['line'])} cancel, or nearly, so their "
            "flows are undefined. Merge each series capacitor into its line."
        ),
    )


def _offers_to_follow(market: Market) -> Faults:
    """Only a price taker can fail to follow its offers, since any other unit can stay off."""
    units, bids, product = market.tables["units"], market.tables["bids"], pl.col("product")
    if not bids.height:
        return
    day = "trade_date", "unit"
    tied = pl.col("unit").is_in(units.filter(has_limits())["unit"].implode())
    must_run = pl.col("unit").is_in(units.filter("must_run")["unit"].implode())
    at_risk = (
        bids.lazy()
        .group_by(day)
        .agg(
            takes=((product == "self_schedule") | must_run).any(),
            varies=((pl.col("hour").is_not_null() & tied) | (product == "daily_energy")).any(),
        )
        .filter("takes", "varies")
        .collect(engine="streaming")
    )
    for (date_,), rows in (
        bids.join(at_risk, on=day, how="semi")
        .sort("trade_date", "row")
        .group_by("trade_date", maintain_order=True)
    ):
        for course in courses(units, rows, market.settings.hours_in(date_)):
            if not (course := replace(course, released=True)).can_be_followed():
                name = course.unit["unit"]
                own = rows.filter(pl.col("unit") == name).sort(product != "self_schedule", "row")
                cause = f"unit {name} cannot follow its offers for {date_}: {course.obstacle()}."
                yield Fault(own["file"][0], cause, own["row"][0], "mw")


def _offer_prices(market: Market) -> Faults:
    bids, cap = market.tables["bids"], market.settings.price_cap
    product, price = pl.col("product"), pl.col("price")
    yield from each_row(
        bids.filter(product.is_in(["energy", "reserve"]) & (price > cap)),
        "price",
        lambda r: f"unit {r['unit']}'s price of {r['price']:,.2f} is above price_cap ({cap:,.2f}).",
    )
    yield from each_row(
        bids.filter((product == "energy") & (price < -limits.PRICE)),
        "price",
        lambda r: f"unit {r['unit']}'s price is below the limit of {-limits.PRICE:,}.",
    )

    def falling(name: str, by: str) -> pl.DataFrame:
        rows = bids.drop_nulls(["trade_date", "unit", "price"]).filter(product == name)
        rows = rows.with_columns(pl.col(by).fill_null(0)).sort(by, "row")
        earlier = pl.col(by, "price").shift().over(_OFFER).name.prefix("earlier_")
        rising = pl.col(by) > pl.col(f"earlier_{by}")
        return rows.with_columns(earlier).filter(rising & (price < pl.col("earlier_price")))

    yield from each_row(
        falling("energy", "mw"),
        "price",
        lambda r: (
            f"unit {r['unit']}'s block to {r['mw']:g} MW ({r['price']:.2f}) is cheaper than "
            f"its block to {r['earlier_mw']:g} MW ({r['earlier_price']:.2f}). "
            "Energy prices must not fall as MW rises."
        ),
    )
    yield from each_row(
        falling("startup", "hours_off"),
        "price",
        lambda r: (
            f"unit {r['unit']}'s start after {r['hours_off']} hours off is cheaper than "
            f"after {r['earlier_hours_off']}. Start-up costs must not fall as hours_off rises."
        ),
    )


def _offer_sizes(market: Market, whole: bool) -> Faults:
    units = market.tables["units"].unique("unit").select("unit", "p_min_mw", "p_max_mw")
    bids = market.tables["bids"].join(units, on="unit")
    mw, top = pl.col("mw"), pl.col("top")
    energy = bids.filter(pl.col("product") == "energy").with_columns(
        top=mw.max().over(_OFFER), blocks=pl.len().over(_OFFER)
    )
    yield from each_row(
        energy.filter(mw > pl.col("p_max_mw") + TOLERANCE_MW),
        "mw",
        lambda r: (
            f"unit {r['unit']} offers {r['mw']:g} MW, above its p_max_mw ({r['p_max_mw']:g})."
        ),
    )
    if not whole:
        return
    yield from each_row(
        energy.filter((mw == 0) & (top > 0)),
        "mw",
        lambda r: f"a row of 0 MW withdraws unit {r['unit']}, so it must be the offer's only row.",
    )
    tops = energy.filter(mw == top)
    yield from each_row(
        tops.filter((top > 0) & (top < pl.col("p_min_mw") - TOLERANCE_MW)),
        "mw",
        lambda r: (
            f"unit {r['unit']}'s offer ends at {r['mw']:g} MW, below its p_min_mw "
            f"({r['p_min_mw']:g}). Offer at least that, or 0 MW to withdraw it."
        ),
    )
    yield from each_row(
        tops.filter(pl.col("blocks") > limits.BLOCKS),
        "mw",
        lambda r: f"unit {r['unit']} offers {r['blocks']} blocks; the limit is {limits.BLOCKS}.",
    )

    schedules = bids.filter(pl.col("product") == "self_schedule")
    if not schedules.height:
        return
    days = [
        (day, hour)
        for day in schedules["trade_date"].unique()
        for hour in range(1, market.settings.hours_in(day) + 1)
    ]
    hours = pl.DataFrame(days, schema={"trade_date": pl.Date, "hour": pl.Int64}, orient="row")

    def hourly(rows: pl.DataFrame) -> pl.DataFrame:
        given = rows.drop_nulls("hour")
        standing = rows.filter(pl.col("hour").is_null()).drop("hour").join(hours, on="trade_date")
        return pl.concat([given, standing.join(given, on=_OFFER, how="anti")], how="diagonal")

    capacity = hourly(tops.select(*_OFFER, "top").join(schedules, on=_OFFER[:2], how="semi"))
    both = hourly(schedules).join(capacity, on=_OFFER).sort("hour")
    yield from each_row(
        both.filter((top > 0) & (mw > top + TOLERANCE_MW)),
        "mw",
        lambda r: (
            f"unit {r['unit']} self-schedules {r['mw']:g} MW in hour {r['hour']}, "
            f"above the {r['top']:g} MW it offers."
        ),
    )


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
            f"bus {row['bus']} has no load for hour {_listed(missing)} of {row['trade_date']}, "
            f"which has {row['hours']} hours. Give every hour, with 0 where there is none."
        )

    return each_row(series, "hour", cause)


def load_gaps(load: pl.DataFrame, on: Collection[date] | None = None) -> list[str]:
    """Buses that have load on an earlier date, and none on a later one when others have."""
    pairs = load.lazy().select("trade_date", "bus").unique().collect(engine="streaming")
    dates = pairs["trade_date"].unique().sort()
    spans = pairs.group_by("bus").agg(dates="trade_date", first=pl.min("trade_date"))
    later = len(dates) - dates.search_sorted(spans["first"])
    gaps: dict[date, list[str]] = {}
    for bus, given, first in (
        spans.filter(pl.col("dates").list.len() < later).sort("bus").head(1000).rows()
    ):
        for day in set(dates if on is None else on) - set(given):
            if day > first:
                gaps.setdefault(day, []).append(bus)
    more = f" {len(gaps) - 5:,} later dates have such gaps too." * (len(gaps) > 5)
    found = [
        f"Bus {_listed(gaps[day], 5)} has no load on {day}, though it has on an earlier date. "
        "It counts as 0."
        for day in sorted(gaps)[:5]
    ]
    return found[:-1] + [last + more for last in found[-1:]]


def notices(market: Market) -> list[str]:
    """What is lawful but may not be what the user meant."""
    tables, settings = market.tables, market.settings
    found = load_gaps(tables["load"])
    load, bids = (set(tables[name]["trade_date"].unique()) for name in ("load", "bids"))
    for dates, has, lacks in ((load - bids, "load", "bids"), (bids - load, "bids", "load")):
        if dates:
            found.append(f"The folder has {has} but no {lacks} for {_listed(sorted(dates), 3)}.")
    if settings.hours and any(
        tables[name].filter(pl.col("hour") > settings.hours).height for name in ("load", "bids")
    ):
        found.append(f"Rows after hour {settings.hours} are not cleared: market.toml sets hours.")
    given = dict(tables["reserve"].group_by("trade_date").len().rows())
    if given and (short := [d for d in market.dates if given.get(d, 0) < settings.hours_in(d)]):
        found.append(
            f"The reserve file leaves out hours of {_listed(short, 3)}. "
            f"Those use reserve_fraction ({settings.reserve_fraction:g})."
        )
    for name, move in (("startup_mw", "start"), ("shutdown_mw", "stop")):
        if (
            stuck := tables["units"]
            .filter(pl.col(name) < pl.col("p_min_mw"), ~pl.col("condenser"))["unit"]
            .to_list()
        ):
            found.append(f"Unit {_listed(stuck, 5)} can never {move}: {name} is below p_min_mw.")
    names = pl.concat([tables[name]["participant"].unique() for name in ("units", "load")]).unique()
    plain = names.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\W_]", "")
    if alike := sorted(names.filter(plain.is_duplicated())):
        found.append(f"Participants {_listed(alike, 6)} look alike, but are settled separately.")
    product = pl.col("product")
    offers = tables["bids"].group_by("trade_date", "unit").agg((product == "energy").any())
    if idle := sorted(set(offers.filter(~product)["unit"])):
        found.append(f"Unit {_listed(idle, 5)} bid no energy on some date, and so stays off then.")
    return found
