"""The market folder that the season clears."""

import shutil
from datetime import date
from pathlib import Path

import polars as pl

from pcm.intake.importers import run_import

_TYPES = {"hour": pl.Int32, "mw": pl.Float64, "price": pl.Float64}


def cut_imports(folder: Path) -> list[str]:
    """Raises each load that is below the must-run output to it, and says where.

    Load is net of fixed imports, which a real operator would cut. A surplus_price would
    instead set those hours' LMPs, and let other days dump energy too.
    """
    load = pl.read_csv(folder / "load.csv", schema_overrides=_TYPES)
    bids = pl.read_csv(folder / "bids.csv", schema_overrides=_TYPES)
    self_schedules = bids.filter(product="self_schedule").select(
        "trade_date", offered_hour="hour", must_run_mw="mw"
    )
    must_run = (
        load.join(self_schedules, on="trade_date")
        .filter(pl.col("offered_hour").fill_null(pl.col("hour")) == pl.col("hour"))
        .group_by("trade_date", "hour")
        .agg(pl.sum("must_run_mw").round(6))
    )
    hours = load.join(must_run, on=["trade_date", "hour"], how="left", maintain_order="left")
    raised = hours.with_columns(mw=pl.max_horizontal("mw", "must_run_mw"))
    raised.select(load.columns).write_csv(folder / "load.csv")
    cuts = hours.with_columns(cut_mw=pl.col("must_run_mw") - pl.col("mw"))
    return [
        f"{day} hour {hour}: cut imports by {mw:,.1f} MW, since must-run output exceeds the load."
        for day, hour, mw in cuts.filter(pl.col("cut_mw") > 0)[
            "trade_date", "hour", "cut_mw"
        ].rows()
    ]


def write(source: Path, folder: Path, first: date | None, last: date | None) -> list[str]:
    """Returns what was changed in the load. It replaces what a stopped attempt left."""
    shutil.rmtree(folder, ignore_errors=True)
    run_import("isone", source, folder, first, last)
    changes = cut_imports(folder)
    with (folder / "ORIGIN.txt").open("a") as origin:
        origin.writelines(f"- {change}\n" for change in changes)
    return changes
