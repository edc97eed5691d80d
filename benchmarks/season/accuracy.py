"""How near bcm's prices are to those that the real market published."""

from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.measure import print_header, print_row
from pcm.analysis.comparison import Comparison
from pcm.report.plots import COLOURS
from pcm.store.database import Store
from pcm_schemas.errors import BadInput, Fault

_COLUMNS = {"trade_date": pl.Date, "hour": pl.Int32, "lmp": pl.Float64}


def read_published(path: Path) -> pl.DataFrame:
    try:
        prices = pl.read_csv(path, columns=list(_COLUMNS), schema_overrides=_COLUMNS)
    except (OSError, pl.exceptions.PolarsError) as error:
        cause = f"needs the columns {', '.join(_COLUMNS)}: {str(error).splitlines()[0]}"
        raise BadInput(Fault(str(path), cause)) from None
    return prices.drop_nulls().rename({"lmp": "published"})


def errors(ours: np.ndarray, published: np.ndarray) -> tuple[float, float, float]:
    """Bias and mean hourly error, as shares of the mean published price, and the correlation."""
    miss, mean = ours - published, published.mean()
    return miss.mean() / mean, np.abs(miss).mean() / mean, np.corrcoef(ours, published)[0, 1]


def _plot(hours: pl.DataFrame, out: Path) -> None:
    import matplotlib.pyplot as plt

    figure, (by_day, by_hour) = plt.subplots(
        1, 2, figsize=(10, 3.8), width_ratios=(5, 3), layout="constrained"
    )
    days = hours.group_by("trade_date").agg(pl.mean("lmp", "published")).sort("trade_date")
    by_day.plot(days["trade_date"], days["published"], color="black", label="Published")
    by_day.plot(days["trade_date"], days["lmp"], color=COLOURS[0], label="bcm, dual prices")
    by_day.set(ylabel="Daily mean LMP, $/MWh", ylim=(0, None))
    by_day.legend(frameon=False)
    by_day.tick_params("x", labelrotation=30)
    by_hour.plot(hours["published"], hours["lmp"], ".", color=COLOURS[0], alpha=0.3, markersize=3)
    by_hour.axline((0, 0), slope=1, color="black", linewidth=0.8)
    by_hour.set(xlabel="Published hourly LMP, $/MWh", ylabel="bcm's, $/MWh")
    figure.savefig(out, dpi=100)


def show(store: Store, season: Comparison, published: pl.DataFrame, plot: Path) -> None:
    names = "Hours", "Mean LMP", "Published", "Bias", "Mean hourly error", "Correlation"
    print_header("bcm's prices", *names)
    for rule in season.rules:
        with store.read() as session:
            hours = session.frame(
                "SELECT trade_date, hour, lmp FROM prices WHERE run_id IN (SELECT unnest(?))",
                season.runs.filter(variant=f"bcm {rule}")["run_id"].to_list(),
            ).join(published, on=["trade_date", "hour"])
        ours, theirs = hours["lmp"].to_numpy(), hours["published"].to_numpy()
        bias, error, correlation = errors(ours, theirs)
        means = f"{ours.mean():.2f}", f"{theirs.mean():.2f}"
        shares = f"{bias:+.1%}", f"{error:.1%}"
        print_row(f"`{rule}`", f"{hours.height:,}", *means, *shares, f"{correlation:.2f}")
        if rule == "dual":
            _plot(hours, plot)
