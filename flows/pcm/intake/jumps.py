"""Warnings of a load or an offer that is about ten times off its sender's last."""

from collections.abc import Iterator

import polars as pl

from pcm_schemas.checks.faults import WHOSE, figure, listed
from pcm_schemas.fleet import Tables, owners_of
from pcm_schemas.standing import SERIES

# Under ten, since the right figure has moved too since the last one.
_TIMES = 7
# A small load doubles and halves all the time, so its jump must also be this share of its peak.
_SHARE_OF_PEAK = 0.1
_NAMED = 5


def _named(name: str, rows: pl.DataFrame, fleet: Tables) -> pl.DataFrame:
    """Return the rows with their `series`, and its `holder`, so that no earlier owner is quoted."""
    rows = rows.with_columns(series=WHOSE[name])
    if name != "bids":
        return rows.with_columns(holder="participant")
    rows = rows.join(owners_of(rows, fleet), on=["unit", "trade_date"], how="left")
    return rows.with_columns(holder=pl.coalesce("^owner$", "participant"))


def _figures(name: str, rows: pl.DataFrame) -> pl.DataFrame:
    """Return the figures to compare, by series, date and `what`. A 0 is no slip of a digit."""
    if name == "load":
        peak = pl.col("mw").abs().max().over("series", "trade_date")
        what = pl.format("load in hour {}", "hour")
        found = rows.select(
            "series", "trade_date", what=what, value="mw", least=_SHARE_OF_PEAK * peak
        )
        return found.filter(pl.col("value") != 0)
    mw, price = pl.col("mw"), pl.col("price")
    size = pl.when(price != 0, mw.ne_missing(0)).then(price.abs())
    ends = rows.group_by(
        "series", "trade_date", of="product" if name == "bids" else pl.lit("bid")
    ).agg(
        mw.max().alias("MW"),
        price.get(size.arg_max()).alias("largest price"),
        price.get(size.arg_min()).alias("smallest price"),
    )
    found = ends.unpivot(index=["series", "trade_date", "of"]).filter(pl.col("value") != 0)
    what = pl.format("{} of its {}", "variable", "of")
    return found.select("series", "trade_date", "value", what=what, least=0.0)


def jumps(name: str, sent: pl.DataFrame, known: pl.DataFrame, fleet: Tables) -> Iterator[str]:
    """Yield a warning for each series whose figures in `sent` are far from its last in `known`.

    Its last are those of the same date, or else of the latest date before.
    """
    if name not in SERIES or not known.height:
        return
    sent, known = _named(name, sent, fleet), _named(name, known, fleet)
    new, old = _figures(name, sent), _figures(name, known).rename({"trade_date": "last_date"})
    days = sent.select("series", "holder", "trade_date").unique().sort("trade_date")
    last = known.select("series", "holder", last_date="trade_date").unique().sort("last_date")
    pairs = days.join_asof(
        last,
        left_on="trade_date",
        right_on="last_date",
        by=["series", "holder"],
        check_sortedness=False,
    )
    now, before = pl.col("value").abs(), pl.col("value_last").abs()
    found = (
        new.join(pairs, on=["series", "trade_date"])
        .join(old, on=["series", "last_date", "what"], suffix="_last")
        .with_columns(times=pl.max_horizontal(now / before, before / now))
        .filter(pl.col("times") >= _TIMES, (now - before).abs() > pl.col("least_last"))
        .sort("times", "series", "trade_date", "what", descending=[True, False, False, False])
        .group_by("series", maintain_order=True)
        .first()
    )
    for row in found.head(_NAMED).iter_rows(named=True):
        value, was = row["value"], row["value_last"]
        size = f"{row['times']:,.0f} times {'more' if abs(value) > abs(was) else 'less'}"
        yield (
            f"Warning: for {row['series']} on {row['trade_date']}, the {row['what']} is "
            f"{figure(value)}, about {size} than the {figure(was)} last given, for "
            f"{row['last_date']}. Check its unit and decimal point."
        )
    if rest := found["series"][_NAMED:].to_list():
        yield f"Warning: there are such jumps for {listed(rest, 20)} too."
