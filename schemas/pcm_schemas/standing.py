"""Offers that stand from an earlier date, under standing_offers and in a look-ahead plan."""

from collections.abc import Collection
from dataclasses import replace
from datetime import date

import polars as pl

from pcm_schemas import limits
from pcm_schemas.derating import cut_off
from pcm_schemas.fleet import Tables, is_in_force, sizes
from pcm_schemas.following import unit_days
from pcm_schemas.settings import Settings

# For each table of offers, the columns that name whose offer a row is.
BIDDERS = {"bids": ["unit"], "demand_bids": ["participant", "bus"]}
SERIES = BIDDERS | {"load": ["participant", "bus"]}
# Each offer that a day took from an earlier date, or would have. A buyer has no unit.
STANDING_OFFERS = pl.Schema(
    {
        "participant": pl.String(),
        "unit": pl.String(),
        "bus": pl.String(),
        "offered_for": pl.Date(),
        "lapsed_because": pl.String(),
    }
)
SOLD = "its owner has changed"


def clearable(
    load: Collection[date], demand_bids: Collection[date], bids: Collection[date], standing: bool
) -> list[date]:
    """Return the dates that have both load and bids, given the dates of those tables' rows."""
    wanted = {*load, *demand_bids}
    if not (standing and bids):
        return sorted(wanted.intersection(bids))
    if demand_bids and not load:  # where there is a forecast, a day waits for it
        first_bid = min(demand_bids)
        wanted |= {day for day in bids if day > first_bid}
    first_offer = min(bids)
    return sorted(day for day in wanted if day >= first_offer)


def latest_before(name: str, rows: pl.DataFrame, day: date) -> pl.DataFrame:
    """Return the latest earlier rows of each bidder that has none for the day."""
    when = pl.col("trade_date")
    latest = rows.lazy().filter(when <= day).group_by(BIDDERS[name]).agg(when.max())
    earlier = latest.filter(when < day)
    return rows.lazy().join(earlier, on=[*BIDDERS[name], "trade_date"], how="semi").collect()


def repeated_on(
    name: str, rows: pl.DataFrame, day: date, settings: Settings, fleet: Tables
) -> pl.DataFrame:
    """Return earlier dates' rows of a table of offers, as they stand on the day.

    They repeat hour for hour, and the last in any hour beyond. `fleet` has that day's units and
    storage: an offer is cut to its unit's size, and left out if the unit does not exist.
    """
    hours, hour = settings.hours_in(day), pl.col("hour")
    lengths = {own: settings.hours_in(own) for own in rows["trade_date"].unique()}
    last = pl.col("trade_date").replace_strict(lengths, default=0, return_dtype=pl.Int64)
    beyond = (
        rows.filter(hour == last, last < h).with_columns(hour=pl.lit(h, pl.Int64))
        for h in range(min(lengths.values(), default=hours) + 1, hours + 1)
    )
    within = rows.filter((hour <= last.clip(upper_bound=hours)) | hour.is_null())
    rows = pl.concat([within, *beyond]).with_columns(trade_date=pl.lit(day))
    return _cut_to_size(rows, settings, fleet) if name == "bids" else rows


def _cut_to_size(bids: pl.DataFrame, settings: Settings, fleet: Tables) -> pl.DataFrame:
    """Return the bids within their units' p_max_mw, and within the limits on costs that it sets."""
    size = sizes(fleet).select("unit", "p_min_mw", most_mw="p_max_mw")
    times = pl.col("product").replace_strict(
        limits.CAPS_PER_MW, default=None, return_dtype=pl.Int64
    )
    most_price, price = times * settings.price_cap * pl.col("most_mw"), pl.col("price")
    rows = bids.join(size, on="unit")
    return cut_off(
        rows.with_columns(price=pl.when(price > most_price).then(most_price).otherwise(price))
    )


def sold_since(earlier: pl.DataFrame, tables: Tables, day: date) -> set[str]:
    """Return the units whose owner has changed between the date of their offer and the day."""
    rows = sizes(tables)
    earlier = pl.concat([earlier, pl.DataFrame(schema={"owner": pl.String})], how="diagonal")
    now = rows.filter(is_in_force(day)).select("unit", owner_now="participant")
    offers = earlier.select("unit", "trade_date", "owner").unique().join(now, on="unit")
    since = offers.join(rows, on="unit").filter(is_in_force(pl.col("trade_date"), day))
    other = pl.any_horizontal(pl.col("participant", "owner") != pl.col("owner_now"))
    return set(since.filter(other)["unit"])


def unfit_units(bids: pl.DataFrame, fleet: Tables, hours: int) -> dict[str, str]:
    """Return why, for each unit that could follow these offers from no state."""
    days = (replace(own, reset=True) for own in unit_days(fleet["units"], bids, hours))
    return {own.unit["unit"]: own.obstacle() for own in days if not own.can_be_followed()}


def standing_offers(
    tables: Tables, fleet: Tables, day: date, settings: Settings, kept: pl.DataFrame | None = None
) -> tuple[dict[str, pl.DataFrame], pl.DataFrame]:
    """Return the rows that stand on a day, by table, and the record of them.

    `tables` has the offers and the dated fleet, and `fleet` is that day's. Offers may have a column
    `owner`, for whose the unit was. If `kept` is an earlier record, it decides changes of owner.
    """
    earlier = {name: latest_before(name, tables[name], day) for name in BIDDERS}
    bids, cap = earlier["bids"], settings.price_cap
    sold = sold_since(bids, tables, day)
    rows = {name: repeated_on(name, own, day, settings, fleet) for name, own in earlier.items()}
    has_price_cap = ~pl.col("product").is_in(list(limits.CAPS_PER_MW))
    is_past_cap, past_cap = pl.col("price").abs() > cap, f"a price is past price_cap ({cap:,.2f})"
    causes = unfit_units(rows["bids"], fleet, settings.hours_in(day))
    causes |= dict.fromkeys(rows["bids"].filter(is_past_cap, has_price_cap)["unit"], past_cap)

    units = bids.select("unit", offered_for="trade_date").unique()
    units = units.join(sizes(fleet)["unit", "participant"], on="unit")
    if kept is not None:
        known = kept.join(units, on=["unit", "offered_for"], how="semi")
        sold = sold - set(known["unit"]) | set(known.filter(lapsed_because=SOLD)["unit"])
    causes |= dict.fromkeys(sold, SOLD)
    because = pl.col("unit").replace_strict(causes, default=None, return_dtype=pl.String)
    buyers = (
        earlier["demand_bids"]
        .join(fleet["buses"], on="bus", how="semi")
        .group_by("participant", "bus", offered_for="trade_date")
        .agg(lapsed_because=pl.when(is_past_cap.any()).then(pl.lit(past_cap)))
    )
    records = {"bids": units.with_columns(lapsed_because=because), "demand_bids": buyers}
    stands = pl.col("lapsed_because").is_null()
    rows = {n: rows[n].join(records[n].filter(stands), on=BIDDERS[n], how="semi") for n in BIDDERS}
    record = pl.concat(records.values(), how="diagonal").select(*STANDING_OFFERS)
    return rows, record.cast(STANDING_OFFERS).sort("participant", "unit", "bus")
