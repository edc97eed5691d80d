"""PyPSA's lines and transformers as lines, and its links as DC lines."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from flows.intake.importers.pypsa.source import Asset, Source

# Per unit. It stands in for none at all, which PyPSA allows outside loops.
_LEAST_REACTANCE = 1e-6


def _rating(source: Source, line: str, hourly_mw: np.ndarray) -> float | None:
    """The highest rating. Hours with a lower one get a derate."""
    most_mw = float(hourly_mw.max())
    for time, mw in zip(source.snapshots.times, hourly_mw.tolist()):
        if mw < most_mw:
            source.draft.add("outages", **time, line=line, derated_mw=mw)
    return most_mw if np.isfinite(most_mw) else None


def _hourly_mw(branch: Asset, size: str, share: np.ndarray) -> np.ndarray:
    return np.where(share > 0, branch.size(size) * share, 0)


def add_lines(source: Source) -> None:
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
    """Per unit on 100 MVA, from PyPSA's on 1 MVA. In a DC grid, resistance takes its place."""
    term = "r" if branch.source.network.buses["carrier"].get(branch["bus0"]) == "DC" else "x"
    branch.carried |= {term, "tap_ratio"}
    if branch["type"]:
        branch.carried |= {"length", "num_parallel", "tap_side", "tap_position"}
    if reactance := 100 * branch[f"{term}_pu_eff"]:
        return float(reactance)
    branch.note(f"Took {_LEAST_REACTANCE:f} per unit for an {term} of 0")
    return _LEAST_REACTANCE


class Ways(NamedTuple):
    """What a link can carry in each hour, as it leaves the first of its `ends`."""

    link: Asset
    ends: tuple[str, str]
    forth_mw: np.ndarray
    back_mw: np.ndarray


def has_two_buses(link: Asset) -> bool:
    ports = link.source.network.components["links"].additional_ports
    return not any(link.peek(f"bus{port}") for port in ports)


def ways_of(link: Asset) -> Ways:
    least, most = link.hourly("p_min_pu"), link.hourly("p_max_pu")
    if least.max() > 0 or most.min() < 0:
        link.note("Dropped the least flow that p_min_pu or p_max_pu sets")
    forth_mw, back_mw = (_hourly_mw(link, "p_nom", share) for share in (most, -least))
    return Ways(link, (link["bus0"], link["bus1"]), forth_mw, back_mw)


def add_links(source: Source, links: list[Asset]) -> None:
    """A DC line runs both ways. So does a link, or a pair of them that run opposite ways."""
    unpaired: dict[tuple[str, str], list[Ways]] = defaultdict(list)
    for link in links:
        if not has_two_buses(link):
            link.drop("have a third bus")
            continue
        ways = ways_of(link)
        if not ways.forth_mw.any():
            ways = Ways(link, ways.ends[::-1], ways.back_mw, ways.forth_mw)
        if ways.back_mw.any():
            _add_dc_line(ways, [link])
        else:
            unpaired[ways.ends].append(ways)
    for ends, one_way in unpaired.items():
        opposite = unpaired.get(ends[::-1], []) if ends[0] != ends[1] else []
        # The largest each way make a pair, and so on down.
        for own in (one_way, opposite):
            own.sort(key=lambda ways: -ways.forth_mw.max())
        while one_way and opposite:
            forth, back = one_way.pop(0), opposite.pop(0)
            _add_dc_line(forth._replace(back_mw=back.forth_mw), [forth.link, back.link])
        for ways in one_way:
            ways.link.drop("run one way by their p_min_pu and p_max_pu, with no link back")


def _add_dc_line(ways: Ways, links: list[Asset]) -> None:
    source, limit_mw = ways.link.source, np.minimum(ways.forth_mw, ways.back_mw)
    for link in links:
        if not limit_mw.any():
            link.drop("never run both ways by their p_min_pu and p_max_pu")
        elif not np.allclose(ways.forth_mw, ways.back_mw):
            link.note("Took the lesser way's limit for both, from p_nom, p_min_pu and p_max_pu")
    if not limit_mw.any():
        return
    line = source.id_for(ways.link, "lines")
    if links[1:]:
        source.draft.note("Made one DC line of two links", " with ".join(n.name for n in links))
    from_bus, to_bus = ways.ends
    limit = _rating(source, line, limit_mw)
    source.draft.add("dc_lines", dc_line=line, from_bus=from_bus, to_bus=to_bus, limit_mw=limit)
