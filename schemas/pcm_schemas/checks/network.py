"""Checks of the network as a whole."""

from datetime import date

import numpy as np
import polars as pl

from pcm_schemas.checks.faults import Faults, each_row, listed
from pcm_schemas.fleet import change_dates, is_in_force
from pcm_schemas.inputs import Market


def _ends(buses: pl.Series, branches: pl.DataFrame) -> np.ndarray:
    numbered = pl.col("from_bus", "to_bus").cast(pl.Enum(buses)).to_physical().cast(pl.Int64)
    return branches.select(numbered).to_numpy()


def _island_numbers(buses: int, ends: np.ndarray) -> list[int]:
    """Return each bus's island, by union-find. SciPy takes longer to load than this to run."""
    parent = list(range(buses))

    def root(bus: int) -> int:
        while parent[bus] != bus:
            parent[bus] = parent[parent[bus]]
            bus = parent[bus]
        return bus

    for start, end in ends.tolist():
        parent[root(start)] = root(end)
    return [root(bus) for bus in range(buses)]


def islands(market: Market) -> pl.DataFrame:
    """Return a row for each group of buses that lines and DC lines connect, largest first."""
    buses, tables = market.tables["buses"], market.tables
    ends = np.vstack([_ends(buses["bus"], tables[name]) for name in ("lines", "dc_lines")])
    numbered = buses.with_columns(island=pl.Series(_island_numbers(buses.height, ends)))
    groups = numbered.group_by("island", maintain_order=True).agg("bus", pl.first("file", "row"))
    return groups.sort(pl.col("bus").list.len(), descending=True, maintain_order=True)


def _cancelling(buses: pl.Series, lines: pl.DataFrame) -> Faults:
    from pcm_schemas.checks.reactances import cancelling_lines  # which loads SciPy

    ends = _ends(buses, lines)
    cancelling = lines[cancelling_lines(ends, lines["reactance"].to_numpy())]
    yield from each_row(
        cancelling.sort("reactance").head(1),
        "reactance",
        lambda _: (
            f"the reactances of lines {listed(cancelling['line'])} cancel, or nearly, so their "
            "flows are undefined. Merge each series capacitor into its line."
        ),
    )


def stranded_load(market: Market) -> Faults:
    """Yield a fault for each island with load and no supply. The fleet must be one date's."""
    tables = market.tables
    if (groups := islands(market)).height > 1:
        loaded = tables["load"].lazy().filter(pl.col("mw") > 0).select(pl.col("bus").unique())
        supplied = pl.concat([tables["units"]["bus"], tables["storage"]["bus"]])
        stranded = groups.explode("bus").filter(
            pl.col("bus").is_in(loaded.collect()["bus"].implode()),
            ~pl.col("bus").is_in(supplied.implode()).any().over("island"),
        )
        yield from each_row(
            stranded.group_by("island").agg("bus", pl.first("file", "row")),
            "bus",
            lambda row: (
                f"the island of bus {listed(row['bus'], 30)} has load, but no line connects it to "
                "any unit. Add a line or a unit, or check the ids."
            ),
        )


def network_faults(market: Market) -> Faults:
    """Yield faults of reactances, interfaces and contingencies. Ids must be valid."""
    tables, lines = market.tables, market.tables["lines"]
    for day in (date.min, *change_dates([lines])):
        if ((in_force := lines.filter(is_in_force(day)))["reactance"] < 0).any():
            yield from _cancelling(tables["buses"]["bus"], in_force)
    for name in ("limit_mw", "reverse_limit_mw"):
        given = tables["interfaces"].drop_nulls(name)
        yield from each_row(
            given.filter(pl.col(name) != pl.col(name).first().over("interface")),
            name,
            lambda row: f"differs from an earlier row of interface {row['interface']}.",
        )
    if market.settings.n_minus_1:
        named = tables["contingencies"].filter(pl.col("contingency").is_in(lines["line"].implode()))
        yield from each_row(
            named.filter(pl.col("contingency") != pl.col("line")),
            "contingency",
            lambda row: (
                f"n_minus_1 names line {row['contingency']}'s own loss so. Rename this one."
            ),
        )
