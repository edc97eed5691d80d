"""Checks of units' offers and buyers' bids."""

from dataclasses import replace
from typing import Any

import polars as pl

from pcm_schemas import limits
from pcm_schemas.checks.faults import Faults, each_row
from pcm_schemas.errors import Fault
from pcm_schemas.following import has_limits, unit_days
from pcm_schemas.inputs import Market
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.rows import RESERVE_PRODUCTS, ROW_MODELS

_OFFER = ("trade_date", "unit", "hour")
_OF_STORAGE = ("energy", "daily_energy", *RESERVE_PRODUCTS)


def _offer_number() -> pl.Expr:
    """Return one number for each date, hour and unit. Windows over it are far quicker."""
    day, hour = pl.col("trade_date").cast(pl.Int64), pl.col("hour").fill_null(0)
    unit = pl.col("unit").cast(pl.Categorical).to_physical().cast(pl.Int64)
    return ((day * 32 + hour) * 2**32 + unit).alias("offer")


def split_offers(table: str, bids: pl.DataFrame) -> Faults:
    """Yield a fault for each offer with rows in two files, which nobody made as a whole."""
    offer = [name for name in ROW_MODELS[table].key if name not in ("mw", "hours_off")]
    files = bids.lazy().select("trade_date", "file").unique().collect(engine="streaming")
    shared = files.filter(pl.col("trade_date").is_duplicated())
    rows = bids.join(shared, "trade_date", "semi", nulls_equal=True, maintain_order="left")
    rows = rows.with_columns(pl.col("file", "row").first().over(offer).name.prefix("first_"))
    return each_row(
        rows.filter(pl.col("file") != pl.col("first_file")),
        None,
        lambda r: (
            f"the offer of {', '.join(f'{n} {r[n]}' for n in offer if r[n])} is also in "
            f"{r['first_file']} row {r['first_row']}. Keep it in one file."
        ),
    )


def _at_risk(units: pl.DataFrame, bids: pl.DataFrame) -> pl.DataFrame:
    """Return the dates and units whose offers could be infeasible, and need the full check.

    Only a price taker's can be, since any other unit can stay off. One with no intertemporal
    limits need run only where it self-schedules, so only its daily_energy could stop it.
    """
    product, mw, hour = pl.col("product"), pl.col("mw"), pl.col("hour")
    day = "trade_date", "unit"
    units = units.select("unit", "p_min_mw", "must_run", is_tied=has_limits())
    offers = (
        bids.lazy()
        .group_by(day)
        .agg(
            has_hours=hour.is_not_null().any(),
            minimum=pl.when(product == "minimum").then(mw).max(),
            daily_mwh=pl.when(product == "daily_energy").then(mw).min(),
        )
        .join(units.lazy(), on="unit")
    )
    most_hours = pl.when(hour.is_null()).then(25).otherwise(1)
    needs = (
        bids.lazy()
        .filter(product == "self_schedule")
        .join(offers, on=day)
        .group_by(day)
        .agg(most_mwh=(pl.max_horizontal(mw, "p_min_mw", "minimum") * most_hours).sum())
    )
    takes = pl.col("most_mwh").is_not_null() | pl.col("must_run")
    is_bound = pl.col("is_tied") | pl.col("must_run") | (pl.col("most_mwh") > pl.col("daily_mwh"))
    by_ramps = pl.col("is_tied") & pl.col("has_hours")
    by_energy = pl.col("daily_mwh").is_not_null() & is_bound
    at_risk = offers.join(needs, on=day, how="left").filter(takes, by_ramps | by_energy)
    return at_risk.select(day).collect(engine="streaming")


def infeasible_offers(market: Market) -> Faults:
    """Yield a fault for each unit whose offers for a date are infeasible from any initial state."""
    units, bids, product = market.tables["units"], market.tables["bids"], pl.col("product")
    if not (units["must_run"].any() or (bids["product"] == "self_schedule").any()):
        return
    at_risk = _at_risk(units, bids)
    units = units.join(at_risk, on="unit", how="semi", maintain_order="left")
    for (date_,), rows in (
        bids.join(at_risk, on=["trade_date", "unit"], how="semi")
        .sort("trade_date", "row")
        .group_by("trade_date", maintain_order=True)
    ):
        for unit_day in unit_days(units, rows, market.settings.hours_in(date_)):
            if not (unit_day := replace(unit_day, reset=True)).can_be_followed():
                name = unit_day.unit["unit"]
                own = rows.filter(pl.col("unit") == name).sort(product != "self_schedule", "row")
                cause = f"unit {name} cannot follow its offers for {date_}: {unit_day.obstacle()}."
                yield Fault(own["file"][0], cause, own["row"][0], "mw")


def _demand_bids(bids: pl.DataFrame) -> Faults:
    buyer = "trade_date", "participant", "bus", "hour"
    rows = (
        bids.drop_nulls("trade_date")
        .sort("mw", "row")
        .with_columns(
            pl.col("mw", "price").shift().over(buyer).name.prefix("earlier_"),
            blocks=pl.len().over(buyer),
        )
    )
    yield from each_row(
        rows.filter(pl.col("price") > pl.col("earlier_price"), pl.col("mw") > pl.col("earlier_mw")),
        "price",
        lambda r: (
            f"{r['participant']}'s block to {r['mw']:g} MW ({r['price']:.2f}) is priced above "
            f"its block to {r['earlier_mw']:g} MW ({r['earlier_price']:.2f}). "
            "Demand prices must not rise as MW rises."
        ),
    )
    yield from each_row(
        rows.filter(pl.col("blocks") > limits.BLOCKS).unique(buyer, keep="last"),
        "mw",
        lambda r: f"{r['participant']} bids {r['blocks']} blocks; the limit is {limits.BLOCKS}.",
    )


def offer_limits(market: Market) -> Faults:
    """Yield a fault for each price past the limit that price_cap sets for its product."""
    bids, cap = market.tables["bids"], market.settings.price_cap
    product, price = pl.col("product"), pl.col("price")

    def past_the_cap(owner: str, asked: float) -> str:
        limit = f"above price_cap ({cap:,.2f})"
        if asked < 0:
            limit = f"below minus price_cap ({-cap:,.2f})"
        return f"{owner}'s price of {asked:,.2f} is {limit}."

    yield from each_row(
        bids.filter(product.is_in(["energy", *RESERVE_PRODUCTS]), price.abs() > cap),
        "price",
        lambda r: past_the_cap(f"unit {r['unit']}", r["price"]),
    )
    yield from each_row(
        market.tables["demand_bids"].filter(price.abs() > cap),
        "price",
        lambda r: past_the_cap(f"buyer {r['participant']}", r["price"]),
    )
    sizes = market.tables["units"].select("unit", "p_max_mw").unique("unit", keep="first")
    times = product.replace_strict(limits.CAPS_PER_MW, default=None, return_dtype=pl.Int64)
    too_high = (
        bids.lazy()
        .filter(product.is_in(list(limits.CAPS_PER_MW)), price > 0)
        .join(sizes.lazy(), on="unit")
        .with_columns(times=times, most=times * cap * pl.col("p_max_mw"))
        .filter(price > pl.col("most") * (1 + 1e-9))  # a product of floats can fall just short
    )

    def past_its_limit(r: dict[str, Any]) -> str:
        multiple = f"{r['times']} x " * (r["times"] > 1)
        return (
            f"unit {r['unit']}'s {r['product']} price of {r['price']:,.2f} is above its limit of "
            f"{r['most']:,.2f}: {multiple}price_cap ({cap:,.2f}) x p_max_mw ({r['p_max_mw']:g})."
        )

    yield from each_row(too_high.collect(engine="streaming"), "price", past_its_limit)


def offer_prices(market: Market) -> Faults:
    """Yield faults for prices out of order, and for products that storage cannot offer."""
    bids, product, price = market.tables["bids"], pl.col("product"), pl.col("price")
    storage_units = market.tables["storage"]["unit"].implode()
    yield from each_row(
        bids.filter(pl.col("unit").is_in(storage_units), ~product.is_in(_OF_STORAGE)),
        "product",
        lambda r: f"unit {r['unit']} is storage, which has no {r['product']}.",
    )
    yield from _demand_bids(market.tables["demand_bids"])

    def falling(name: str, by: str) -> pl.DataFrame:
        rows = bids.filter(product == name).drop_nulls(["trade_date", "unit", "price"])
        rows = rows.with_columns(pl.col(by).fill_null(0), _offer_number())
        # Sorting only the figures is far quicker than sorting whole rows.
        figures = rows.select("offer", by, "price", "row").with_row_index().sort("offer", by, "row")
        earlier = pl.col("offer", by, "price").shift().name.prefix("earlier_")
        is_same_offer = pl.col("offer") == pl.col("earlier_offer")
        rising = is_same_offer & (pl.col(by) > pl.col(f"earlier_{by}"))
        found = figures.with_columns(earlier).filter(rising & (price < pl.col("earlier_price")))
        return rows[found["index"]].hstack(found.select("^earlier_.*$"))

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


def offer_sizes(market: Market, whole: bool) -> Faults:
    """Yield faults for MW outside a unit's range, and for too many blocks.

    Unless the bids are `whole`, with no faulty row, only the maximum is checked.
    """
    units = pl.concat(
        [
            market.tables["units"].select("unit", "p_min_mw", "p_max_mw", most=pl.lit("p_max_mw")),
            market.tables["storage"].select(
                "unit", p_min_mw=0.0, p_max_mw="discharge_mw", most=pl.lit("discharge_mw")
            ),
        ]
    ).unique("unit", keep="first")

    # A join copies its rows, so each kind is picked out first.
    def bids_of(*products: str) -> pl.DataFrame:
        rows = market.tables["bids"].filter(pl.col("product").is_in(products))
        return rows.drop("price", "hours_off").join(units, on="unit")

    mw, top = pl.col("mw"), pl.col("top")
    energy = bids_of("energy").with_columns(_offer_number())
    energy = energy.with_columns(top=mw.max().over("offer"), blocks=pl.len().over("offer"))
    yield from each_row(
        energy.filter(mw > pl.col("p_max_mw") + TOLERANCE_MW),
        "mw",
        lambda r: (
            f"unit {r['unit']} offers {r['mw']:g} MW, above its {r['most']} ({r['p_max_mw']:g})."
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

    schedules = bids_of("self_schedule", "minimum")
    if not schedules.height:
        return
    days = [
        (day, hour)
        for day in schedules["trade_date"].unique()
        for hour in range(1, market.settings.hours_in(day) + 1)
    ]
    hours = pl.DataFrame(days, schema={"trade_date": pl.Date, "hour": pl.Int64}, orient="row")

    def hourly(rows: pl.DataFrame, *more: str) -> pl.DataFrame:
        given = rows.drop_nulls("hour")
        standing = rows.filter(pl.col("hour").is_null()).drop("hour").join(hours, on="trade_date")
        return pl.concat(
            [given, standing.join(given, on=[*_OFFER, *more], how="anti")], how="diagonal"
        )

    capacity = hourly(tops.select(*_OFFER, "top").join(schedules, on=_OFFER[:2], how="semi"))
    does = {"minimum": "has a minimum of", "self_schedule": "self-schedules"}
    both = hourly(schedules, "product").join(capacity, on=_OFFER)
    yield from each_row(
        both.filter((top > 0) & (mw > top + TOLERANCE_MW)).sort("hour"),
        "mw",
        lambda r: (
            f"unit {r['unit']} {does[r['product']]} "
            f"{r['mw']:g} MW in hour {r['hour']}, above the {r['top']:g} MW it offers."
        ),
    )
