"""PyPSA's lines and transformers as lines, and its links as DC lines."""

from collections import defaultdict

import numpy as np

from pcm.intake.importers.pypsa.source import Asset, Source

# Per unit. It stands in for none at all, which PyPSA allows outside loops.
_LEAST_REACTANCE = 1e-6
# The line that `_add_gate` adds is in no loop, so any reactance would do.
_GATE_REACTANCE = 0.01


def _rating(source: Source, line: str, hourly_mw: np.ndarray) -> float | None:
    """Return the highest hourly rating, and add a derate for each hour with a lower one."""
    most_mw = float(hourly_mw.max())
    for time, mw in zip(source.snapshots.times, hourly_mw.tolist()):
        if mw < most_mw:
            source.draft.add("outages", **time, line=line, derated_mw=mw)
    return most_mw if np.isfinite(most_mw) else None


def _hourly_mw(branch: Asset, size: str, share: np.ndarray) -> np.ndarray:
    return np.where(share > 0, branch.size(size) * share, 0)


def add_lines(source: Source) -> None:
    """Add the network's lines and transformers to the draft as lines."""
    for branch in [*source.assets("lines", "s_nom"), *source.assets("transformers", "s_nom")]:
        limit_mw = _hourly_mw(branch, "s_nom", branch.hourly("s_max_pu"))
        if not limit_mw.any():
            branch.drop("have an s_max_pu of 0")
            continue
        if not limit_mw.all():
            branch.note("Took an s_max_pu of 0 as an outage, which frees the angles at its ends")
        line, is_transformer = source.id_for(branch, "lines"), branch.kind == "transformers"
        source.draft.add(
            "lines",
            line=line,
            from_bus=branch["bus0"],
            to_bus=branch["bus1"],
            reactance=_reactance(branch),
            limit_mw=_rating(source, line, limit_mw),
            phase_shift_deg=(is_transformer and branch.constant("phase_shift")) or None,
        )


def _reactance(branch: Asset) -> float:
    """Return the reactance per unit on 100 MVA. In a DC grid, resistance takes its place."""
    term = "r" if branch.source.network.buses["carrier"].get(branch["bus0"]) == "DC" else "x"
    branch.carried |= {term, "tap_ratio"}
    if branch["type"]:
        branch.carried |= {"length", "num_parallel", "tap_side", "tap_position"}
    if reactance := 100 * branch[f"{term}_pu_eff"]:
        return float(reactance)
    branch.note(f"Took {_LEAST_REACTANCE:f} per unit for an {term} of 0")
    return _LEAST_REACTANCE


def has_two_buses(link: Asset) -> bool:
    ports = link.source.network.components["links"].additional_ports
    return not any(link.peek(f"bus{port}") for port in ports)


def limits_mw(link: Asset) -> np.ndarray:
    """Return a link's hourly limits on input: one row from bus0, and one from bus1."""
    least, most = link.hourly("p_min_pu"), link.hourly("p_max_pu")
    if least.max() > 0 or most.min() < 0:
        link.note("Dropped the least flow that p_min_pu or p_max_pu sets")
    return np.array([_hourly_mw(link, "p_nom", share) for share in (most, -least)])


def add_links(source: Source, links: list[Asset]) -> None:
    """Add each link as a DC line. The one-way links between two buses make one together."""
    one_way: dict[frozenset[str], list[Asset]] = defaultdict(list)
    for link in links:
        if not has_two_buses(link):
            link.drop("have a third bus")
        elif not (runs := limits_mw(link).any(axis=1)).any() or link["bus0"] == link["bus1"]:
            link.drop("carry nothing between two buses, by their p_min_pu and p_max_pu")
        elif runs.all():
            _add_dc_line(source, [link])
        else:
            one_way[frozenset((link["bus0"], link["bus1"]))].append(link)
    for together in one_way.values():
        _add_dc_line(source, together)


def _add_dc_line(source: Source, links: list[Asset]) -> None:
    draft, line = source.draft, source.id_for(links[0], "lines")
    from_bus, to_bus = links[0]["bus0"], links[0]["bus1"]
    if links[1:]:
        draft.note("Made one DC line of several links", " with ".join(n.name for n in links))
    ways_mw = np.sum([limits_mw(n)[:: 1 if n["bus0"] == from_bus else -1] for n in links], axis=0)
    either_mw, each_mw = ways_mw.max(axis=0), ways_mw.max(axis=1)
    if not np.allclose(ways_mw, np.minimum(either_mw, each_mw[:, None])):
        for link in links:
            link.note("Eased an hourly p_min_pu or p_max_pu that limits only one way")
    if not np.isclose(*each_mw):
        to_bus = _add_gate(links[0], to_bus, *each_mw.tolist())
    limit_mw = _rating(source, line, either_mw)
    draft.add("dc_lines", dc_line=line, from_bus=from_bus, to_bus=to_bus, limit_mw=limit_mw)


def _add_gate(link: Asset, to_bus: str, forth_mw: float, back_mw: float) -> str:
    """Add an interface that limits a DC line differently each way, and return its new end."""
    source, name = link.source, f"{link.name} gate"
    link.note("Added a bus, a line and an interface, called its gate, to limit each way apart")
    bus, line = (source.id_for(link, among, name) for among in ("buses", "lines"))
    source.draft.add("buses", bus=bus)
    source.draft.add("lines", line=line, from_bus=bus, to_bus=to_bus, reactance=_GATE_REACTANCE)
    limit_mw, reverse_mw = (mw if np.isfinite(mw) else None for mw in (forth_mw, back_mw))
    source.draft.add(
        "interfaces", interface=line, line=line, limit_mw=limit_mw, reverse_limit_mw=reverse_mw
    )
    return bus
