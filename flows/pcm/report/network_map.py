"""What the report's map draws: where each bus lies, and each hour's LMPs, limits and outages."""

from typing import Any

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse.csgraph import laplacian, shortest_path
from scipy.sparse.linalg import spsolve

from pcm.analysis.limits import OUT, WHERE_REACHED, dc_limits, outages
from pcm_schemas.inputs import DayInputs
from pcm_schemas.results import Result

_PIVOTS, _STEPS = 150, 60
# The map's width and greatest height, in its own units.
_SIZE = np.array([1000, 640])


def _computed(graph: sparse.csr_array) -> np.ndarray:
    """Return positions whose distances follow the number of lines between buses.

    This is pivot multidimensional scaling, and then sparse stress majorization. Only distances to a
    few pivot buses count, so the work grows in step with the network.
    """
    count = graph.shape[0]
    pivots = np.unique(np.linspace(0, count - 1, _PIVOTS).astype(int))
    hops = shortest_path(graph, unweighted=True, indices=pivots).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centred = hops**2 - (hops**2).mean(axis=0)
    axes, sizes, _ = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), False)
    at = axes[:, :2] * np.sqrt(sizes[:2])
    at = at / np.ptp(at) * hops.max() + np.random.default_rng(0).normal(0, 0.2, at.shape)
    # Each bus then moves to where its neighbours and the pivots would have it.
    bus, pivot = np.nonzero(hops)
    near, far = graph.nonzero()
    own, other = np.append(bus, near), np.append(pivots[pivot], far)
    wanted = np.append(hops[bus, pivot], np.ones(len(near)))
    weight = np.append(count / len(pivots) / hops[bus, pivot] ** 2, np.ones(len(near)))
    mean = sparse.csr_array((weight / np.bincount(own, weight)[own], (own, np.arange(len(own)))))
    for _ in range(_STEPS):
        apart = at[own] - at[other]
        length = np.hypot(*apart.T).clip(1e-9)
        at = (at + mean @ (at[other] + apart * (wanted / length)[:, None])) / 2
    return at


def _positions(buses: pl.DataFrame, ends: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return each bus's position, and whether the positions come from coordinates.

    They do if at least half the buses have them. The others then go amid their neighbours.
    """
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (buses.height,) * 2)
    graph = sparse.csr_array(graph + graph.T)
    at = buses["longitude", "latitude"].to_numpy()
    given = ~np.isnan(at).any(axis=1)
    if 2 * given.sum() < len(at) or not np.ptp(at[given], axis=0).any():
        return _computed(graph), False
    at = at * [np.cos(np.radians(at[given, 1].mean())), -1]
    at -= at[given].mean(axis=0)
    if not given.all():
        rows = sparse.csr_array(laplacian(graph) + 1e-6 * sparse.eye_array(len(at)))[~given]
        at[~given] = spsolve(rows[:, ~given].tocsc(), -rows[:, given] @ at[given])
    return at, True


def network_map(inputs: DayInputs, result: Result) -> dict[str, Any] | None:
    """Return the data that map.js draws, or None for a market with no network."""
    tables = inputs.tables
    buses, columns = tables["buses"], ["line", "from_bus", "to_bus"]
    lines = pl.concat(
        [tables["lines"][columns], tables["dc_lines"].rename({"dc_line": "line"})[columns]]
    )
    if not lines.height:
        return None
    ends = lines[columns[1:]].cast(pl.Enum(buses["bus"])).select(pl.all().to_physical()).to_numpy()
    at, is_placed = _positions(buses, ends)
    at -= at.min(axis=0)
    at /= (at.max(axis=0) / _SIZE).max()
    number = {line: n for n, line in enumerate(lines["line"])}
    members = dict(tables["interfaces"].group_by("interface").agg("line").rows())
    limits: list[list[Any]] = [[] for _ in range(inputs.hours)]
    binding = result.binding_limits.with_columns(where=WHERE_REACHED)
    binding = binding.sort(-pl.col("shadow_price").abs(), "name", "contingency")
    for row in binding.unique(
        ["hour", "kind", "name"], keep="first", maintain_order=True
    ).to_dicts():
        name, is_interface = row["name"], row["kind"] == "interface"
        rating = (
            f"emergency rating if {row['contingency']} is lost" if row["contingency"] else "limit"
        )
        text = f"{'Interface' if is_interface else 'Line'} {name} is at its {rating}{row['where']}"
        own = [number[line] for line in (members[name] if is_interface else [name])]
        limits[row["hour"] - 1].append([own, f"{text}: {row['shadow_price']:,.2f} $/MW"])
    for hour, name, state in dc_limits(inputs, result)["hour", "dc_line", "state"].rows():
        if state != OUT:
            limits[hour - 1].append([[number[name]], f"DC line {name} is {state}"])
    out: list[list[Any]] = [[] for _ in range(inputs.hours)]
    for hour, name, state in outages(inputs)["hour", "line", "state"].rows():
        kind = "Line" if number[name] < tables["lines"].height else "DC line"
        out[hour - 1].append([number[name], state == OUT, f"{kind} {name} is {state}"])
    lmp = result.prices.sort("hour", "bus")["lmp"].to_numpy().reshape(inputs.hours, -1).round(2)
    return {
        "buses": buses["bus"].to_list(),
        "at": at.round(1).tolist(),
        "is_placed": is_placed,
        "lines": lines["line"].to_list(),
        "ends": ends.tolist(),
        "first_dc": tables["lines"].height,
        "lmp": lmp.tolist(),
        # One scale for all hours, which a few extreme prices must not flatten.
        "scale": np.quantile(lmp, [0.01, 0.99], method="nearest").tolist(),
        "limits": limits,
        "outages": out,
        "hour": int(np.ptp(lmp, axis=1).argmax()) + 1,
    }
