"""A congested market of 400 buses with no commitment, which every peer can solve."""

from pathlib import Path

import numpy as np
import polars as pl

_SIDE, _DATE = 20, "2026-07-14"


def write_dispatch_market(folder: Path) -> Path:
    """A square grid of buses, each with load, a costly unit and a cheap one. West is cheapest."""
    draw, bus = np.random.default_rng(0), np.arange(_SIDE**2)
    pairs = [(n, n + 1) for n in bus if (n + 1) % _SIDE] + [(n, n + _SIDE) for n in bus[:-_SIDE]]
    start, end = np.array(pairs).T
    size = draw.uniform(20, 200, 2 * len(bus)).round(1)
    price = draw.uniform(0, 15, len(size)) + np.append(bus % _SIDE, 60 + 0 * bus)
    shape = 0.75 - 0.25 * np.cos(np.arange(24) * np.pi / 12)
    unit = {"unit": np.arange(len(size))}
    tables = {
        "buses": {"bus": bus},
        "lines": {
            "line": np.arange(len(pairs)),
            "from_bus": start,
            "to_bus": end,
            "reactance": draw.uniform(0.05, 0.2, len(pairs)).round(3),
            "limit_mw": draw.choice([150, 600], len(pairs), p=[0.15, 0.85]),
        },
        "units": {**unit, "bus": np.tile(bus, 2), "p_max_mw": size},
        "bids": {
            "trade_date": _DATE,
            **unit,
            "product": "energy",
            "mw": size,
            "price": price.round(2),
        },
        "load": {
            "trade_date": _DATE,
            "hour": np.tile(np.arange(1, 25), len(bus)),
            "bus": bus.repeat(24),
            "mw": np.outer(draw.uniform(30, 130, len(bus)), shape).ravel().round(1),
        },
    }
    folder.mkdir()
    (folder / "market.toml").write_text('timezone = "UTC"\nuplift = "hourly"\n')
    for name, columns in tables.items():
        pl.DataFrame(columns).write_csv(folder / f"{name}.csv")
    return folder
