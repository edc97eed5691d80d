"""Blocks of MW at a price, as units, storage and buyers bid them."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from pcm_schemas.following import by_hour
from pcm_schemas.limits import TOLERANCE_MW


@dataclass(frozen=True, eq=False)
class Blocks:
    """Step curves by id, hour and block. A short one repeats its last block, with no width."""

    ids: list[str]
    bus: np.ndarray
    block_top_mw: np.ndarray
    block_price: np.ndarray

    @property
    def hours(self) -> int:
        return int(self.block_top_mw.shape[1])

    @property
    def capacity_mw(self) -> np.ndarray:
        """Return the top of each curve, by id and hour."""
        return self.block_top_mw[:, :, -1]

    @cached_property
    def block_size_mw(self) -> np.ndarray:
        return np.diff(self.block_top_mw, prepend=0)

    def with_nobody(self) -> Self:
        """Return an empty set of this kind, for a day of one hour."""
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        empty: dict[str, Any] = {n: {} if isinstance(v, dict) else v[:0] for n, v in own.items()}
        for name in ("block_top_mw", "block_price"):
            empty[name] = empty[name][:, :1]
        return replace(self, **empty)

    def fill_blocks(self, mw: np.ndarray) -> np.ndarray:
        """Return the MW that `mw` takes from each block, filling them in order."""
        return np.diff(np.minimum(self.block_top_mw, mw[:, :, None]), prepend=0)

    def energy_cost(self, mw: np.ndarray) -> np.ndarray:
        """Return the as-bid cost, or a buyer's as-bid value, of that many MW."""
        return (self.fill_blocks(mw) * self.block_price).sum(axis=2)

    def last_block_price(self, mw: np.ndarray) -> np.ndarray:
        """Return the price of the block with the last MW. An edge belongs to the block below."""
        passed = (mw[:, :, None] > self.block_top_mw[:, :, :-1] + TOLERANCE_MW).sum(axis=2)
        return np.take_along_axis(self.block_price, passed[:, :, None], axis=2)[:, :, 0]


class BidRows:
    """A day's bids for some units or buyers. Their rows are numbered by `index`."""

    def __init__(self, rows: pl.DataFrame, owners: pl.DataFrame, hours: int) -> None:
        self.shape = owners.height, hours
        self._rows = rows.join(owners.with_row_index("index"), on=owners.columns)

    def of(self, product: str | None) -> pl.DataFrame:
        """Return a product's rows in order, with one for each hour. Hours count from 0."""
        rows = self._rows.filter(product=product) if product else self._rows
        hourly = by_hour(rows, ["index"], self.shape[1])
        return hourly.with_columns(pl.col("hour") - 1, pl.col("price").fill_null(0)).sort(
            "index", "hour", "mw"
        )

    def grid(self, product: str, column: str = "mw", blank: float = 0.0) -> np.ndarray:
        """Return one column of a product's rows, by owner and hour."""
        grid, rows = np.full(self.shape, blank), self.of(product)
        grid[rows["index"].to_numpy(), rows["hour"].to_numpy()] = rows[column].to_numpy()
        return grid

    def blocks(self, product: str | None = "energy") -> dict[str, Any]:
        """Return the arrays of `Blocks` for a product.

        Neighbouring blocks at one price are merged, so that splitting one gains no share of a tie.
        """
        price = pl.col("price")
        rows = self.of(product).filter(price.ne_missing(price.shift(-1).over("index", "hour")))
        position = rows.select(pl.int_range(pl.len()).over("index", "hour")).to_series().to_numpy()
        tops, prices = np.zeros((2, *self.shape, position.max(initial=0) + 1))
        for block in range(tops.shape[2]):
            chosen = rows.filter(position == block)
            at = chosen["index"].to_numpy(), chosen["hour"].to_numpy(), slice(block, None)
            tops[at], prices[at] = (chosen[name].to_numpy()[:, None] for name in ("mw", "price"))
        return {"block_top_mw": tops, "block_price": prices}

    def daily_mwh(self) -> np.ndarray:
        """Return each owner's `daily_energy`, or infinity if it has none."""
        return self.grid("daily_energy", blank=np.inf)[:, 0]


def spread(levels: np.ndarray, count: int) -> np.ndarray:
    """Return at most `count` of the levels, evenly spaced and with both ends."""
    if len(levels) <= count:
        return levels
    return levels[np.linspace(0, len(levels) - 1, count).round().astype(int)]
