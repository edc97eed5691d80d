"""Cutting offers off at a lower MW."""

import polars as pl

from pcm_schemas.limits import TOLERANCE_MW

_CUT = "energy", "self_schedule", "minimum"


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
