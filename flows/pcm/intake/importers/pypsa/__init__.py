"""A PyPSA network as a market: its buses, loads and branches here, and its resources beside."""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

from pcm.intake.importers.draft import Dates, Draft
from pcm.intake.importers.pypsa.branches import add_lines, add_links
from pcm.intake.importers.pypsa.generators import add_generator
from pcm.intake.importers.pypsa.source import Asset, Source
from pcm.intake.importers.pypsa.storage import add_storage_unit, add_store, links_of_stores
from pcm_schemas.errors import BadInput, Fault


def import_pypsa(source: Path, dates: Dates) -> Draft:
    """Return the network in a netCDF file or a CSV folder as a market."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return _imported(Source(source, dates, Draft()))
        except (ValueError, TypeError) as error:
            raise BadInput(
                Fault(source.name, f"has a value that is not a number: {error}.")
            ) from None


def _imported(source: Source) -> Draft:
    behind_links = links_of_stores(source)
    _add_buses(source, [bus for bus in source.assets("buses") if bus.name not in behind_links])
    _add_load(source)
    add_lines(source)
    of_stores = [link for links in behind_links.values() for link in links]
    add_links(source, [link for link in source.assets("links", "p_nom") if link not in of_stores])
    for generator in source.assets("generators", "p_nom"):
        add_generator(generator)
    for unit in source.assets("storage_units", "p_nom"):
        add_storage_unit(unit)
    for store in source.assets("stores", "e_nom"):
        add_store(store, behind_links.get(store["bus"]))
    source.list_what_was_not_carried()
    return source.draft


def _add_buses(source: Source, buses: list[Asset]) -> None:
    places = [(bus.peek("x"), bus.peek("y")) for bus in buses]
    is_placed = np.any(places) and all(abs(x) <= 180 and abs(y) <= 90 for x, y in places)
    for bus in buses:
        place = {"longitude": bus["x"], "latitude": bus["y"]} if is_placed else {}
        source.draft.add("buses", bus=source.id_for(bus, "buses"), **place)
        bus.carried.add("v_nom")  # in reactances
        if bus.peek("carrier") == "DC":
            bus.carried.add("carrier")


def _add_load(source: Source) -> None:
    load_mw: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(source.snapshots.times)))
    for load in source.assets("loads"):
        load_mw[load["bus"]] -= load["sign"] * load.hourly("p_set")
    for bus, series in load_mw.items():
        for time, mw in zip(source.snapshots.times, series.tolist()):
            source.draft.add("load", **time, bus=bus, mw=mw)
