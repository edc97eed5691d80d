"""Notices of input that is valid, but may not be what the user meant."""

from collections.abc import Collection
from datetime import date

import polars as pl

from pcm_schemas.checks.faults import date_spans, listed
from pcm_schemas.checks.long_days import lost_hours
from pcm_schemas.checks.network import islands
from pcm_schemas.inputs import Market
from pcm_schemas.rows import DAILY
from pcm_schemas.shares import cap_warnings


def load_gaps(load: pl.DataFrame, on: Collection[date] | None = None) -> list[str]:
    """Return notices of buses that have load on one date, but none on a later date with load."""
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
        f"Bus {listed(gaps[day], 5)} has no load on {day}, though it has on an earlier date. "
        "It counts as 0."
        for day in sorted(gaps)[:5]
    ]
    return found[:-1] + [last + more for last in found[-1:]]


def nested_shortages(market: Market) -> list[str]:
    """Return a notice if load could be shed to keep reserve, or else [].

    A MW of reserve can count toward several requirements, so their shortage prices add up.
    """
    settings, stated = market.settings, market.tables["reserve"]
    if not (settings.reserve_shortage_price and settings.load_shed_price):
        return []
    when, is_spinning = ["trade_date", "hour"], pl.col("product") == "reserve"
    upward = stated.filter(pl.col("product") != "regulation_down", pl.col("mw") > 0)
    upward = upward.select(*when, "product", "zone")
    if settings.reserve_fraction:  # which stands in every hour that states no such requirement
        given = stated.filter(is_spinning, pl.col("zone").is_null())
        hours = market.tables["load"].select(when).unique().join(given, on=when, how="anti")
        upward = pl.concat([upward, hours.with_columns(product=pl.lit("reserve"))], how="diagonal")
    counts = upward.filter(pl.col("hour") <= (settings.hours or 25)).group_by(*when, "zone").len()
    # An award counts toward the system's requirements, and those of its own zone.
    in_system, in_zone = (
        pl.col("len").filter(rows).max().fill_null(0)
        for rows in (pl.col("zone").is_null(), pl.col("zone").is_not_null())
    )
    depths = counts.group_by(when).agg(depth=in_system + in_zone)
    if not depths.height:
        return []
    day, hour, depth = depths.sort("depth", *when, descending=[True, False, False]).row(0)
    if (total := depth * settings.reserve_shortage_price) <= settings.load_shed_price:
        return []
    cause = f"reserve_shortage_price ({total:,.10g}) is"
    if depth > 1:
        cause = (
            f"In hour {hour} of {day}, {depth} reserve requirements nest, so their shortage prices "
            f"add up to {total:,.10g} (reserve_shortage_price is {total / depth:,.10g}). That is"
        )
    return [
        f"{cause} more than load_shed_price ({settings.load_shed_price:,.10g}), so firm load "
        "may be shed to keep reserve."
    ]


def _units(market: Market, where: pl.Expr) -> list[str]:
    return market.tables["units"].filter(where)["unit"].unique(maintain_order=True).to_list()


def notices(market: Market) -> list[str]:
    """Return every notice about a market that has passed its checks."""
    tables, settings = market.tables, market.settings
    found = cap_warnings("max_cost_rise", [settings.max_cost_rise])
    found += load_gaps(tables["load"]) + nested_shortages(market)
    found += [notice for name in DAILY for notice in lost_hours(name, tables[name], settings)]
    load, bids = market.dates_of("load", "demand_bids"), market.dates_of("bids")
    found += [
        f"No line or DC line connects bus {listed(buses, 6)} to the rest. It is an island."
        for buses in islands(market)["bus"][1:11]
    ]
    if settings.pricing == "fast_start" and not tables["units"]["fast_start"].any():
        found.append("pricing is fast_start, but no unit in units.csv is. Prices will be dual's.")
    if slow := _units(market, pl.col("fast_start") & (pl.col("min_up_h") > 1)):
        found.append(
            f"Unit {listed(slow, 5)} is fast_start, but has min_up_h above 1. "
            "PJM and SPP admit only units that may run for one hour."
        )
    if tables["lines"].filter(pl.col("emergency_mw") < pl.col("limit_mw")).height:
        found.append("Some line's emergency_mw is below its limit_mw.")
    for dates, has, lacks in ((load, "load", "bids"), (bids, "bids", "load")):
        if alone := sorted(dates.difference(market.dates)):
            found.append(f"The folder has {has} but no {lacks} for {listed(alone, 3)}.")
    if (fixed := market.dates_of("load")) and (buyers_only := set(market.dates) - fixed):
        found.append(f"The folder has demand bids but no load for {date_spans(buyers_only)}.")
    if settings.hours and any(
        tables[name].filter(pl.col("hour") > settings.hours).height for name in ("load", "bids")
    ):
        found.append(f"Rows after hour {settings.hours} are not cleared: market.toml sets hours.")
    spinning = tables["reserve"].filter(pl.col("zone").is_null(), product="reserve")
    given = dict(spinning.group_by("trade_date").len().rows())
    if given and (short := [d for d in market.dates if given.get(d, 0) < settings.hours_in(d)]):
        found.append(
            f"The reserve file leaves out hours of {listed(short, 3)}. "
            f"Those use reserve_fraction ({settings.reserve_fraction:g})."
        )
    for name, move in (("startup_mw", "start"), ("shutdown_mw", "stop")):
        if stuck := _units(market, (pl.col(name) < pl.col("p_min_mw")) & ~pl.col("condenser")):
            found.append(f"Unit {listed(stuck, 5)} can never {move}: {name} is below p_min_mw.")
    names = pl.concat(
        [t["participant"].unique() for t in tables.values() if "participant" in t]
    ).unique()
    plain = names.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\W_]", "")
    if alike := sorted(names.filter(plain.is_duplicated())):
        found.append(f"Participants {listed(alike, 6)} look alike, but are settled separately.")
    product = pl.col("product")
    offers = tables["bids"].lazy().group_by("trade_date", "unit").agg((product == "energy").any())
    if idle := sorted(set(offers.filter(~product).collect(engine="streaming")["unit"])):
        found.append(f"Unit {listed(idle, 5)} bid no energy on some date, and so stays off then.")
    return found
