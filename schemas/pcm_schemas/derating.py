"""Cutting offers off at a lower MW."""

import polars as pl

from pcm_schemas.fleet import Tables, sizes
from pcm_schemas.following import by_hour
from pcm_schemas.limits import TOLERANCE_MW

_CUT = "energy", "self_schedule", "minimum"
_UNIT_OUTAGES = pl.Schema(
    {"unit": pl.String(), "hour": pl.Int64(), "most_mw": pl.Float64(), "p_min_mw": pl.Float64()}
)


def cut_off(bids: pl.DataFrame) -> pl.DataFrame:
    """Return one date's bids, with energy, self-schedules and minimums cut off at `most_mw`.

    Each row comes with `most_mw` and its unit's `p_min_mw`, which the result lacks. An energy offer
    that then ends below `p_min_mw` becomes a withdrawal.
    """
    mw, is_energy = pl.col("mw"), pl.col("product") == "energy"
    offer = "unit", "product", "hour"
    cut = pl.min_horizontal(mw, "most_mw")
    is_out = is_energy & (cut.max().over(offer) < pl.col("p_min_mw") - TOLERANCE_MW)
    new_mw = pl.when(is_out).then(0.0).when(pl.col("product").is_in(_CUT)).then(cut).otherwise(mw)
    # Of the blocks that now end at the same MW, the first has the price of the last MW.
    is_kept = ~is_energy | pl.struct(*offer, "mw").is_first_distinct()
    rows = bids.sort("mw", maintain_order=True).with_columns(mw=new_mw).filter(is_kept)
    return rows.drop("most_mw", "p_min_mw")


def unit_outages(tables: Tables, hours: int) -> pl.DataFrame:
    """Return the unit, hour, `most_mw` and `p_min_mw` of each hour of one date's unit outages.

    `most_mw` is 0 if the unit or storage unit is out, as it is when derated below `p_min_mw`.
    """
    if not tables["outages"]["unit"].count():
        return _UNIT_OUTAGES.to_frame()
    rows = by_hour(tables["outages"].drop_nulls("unit"), ["unit"], hours)
    rows = rows.join(sizes(tables)["unit", "p_min_mw"], on="unit", maintain_order="left")
    can_run = pl.col("derated_mw") >= pl.col("p_min_mw") - TOLERANCE_MW
    most_mw = pl.when(can_run).then("derated_mw").otherwise(0.0)
    return rows.with_columns(most_mw=most_mw).select(*_UNIT_OUTAGES)


def under_outages(bids: pl.DataFrame, outages: pl.DataFrame, hours: int) -> pl.DataFrame:
    """Return one date's bids as `unit_outages` cut them. Such a unit's MW have a row by hour."""
    is_cut = pl.col("unit").is_in(outages["unit"].implode()) & pl.col("product").is_in(_CUT)
    hourly = by_hour(bids.filter(is_cut), ["unit", "product"], hours)
    cut = cut_off(hourly.join(outages, on=["unit", "hour"], how="left"))
    return pl.concat([bids.filter(~is_cut), cut])
