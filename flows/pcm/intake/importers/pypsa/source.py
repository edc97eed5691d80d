"""A PyPSA network, read by PyPSA itself. Its own tables say which attributes are set.

To read an attribute of an asset is to carry it over. Whatever is set and never read is listed.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pcm.intake.importers.draft import Dates, Draft, Points
from pcm.intake.importers.pypsa.snapshots import Snapshots
from pcm_schemas.errors import BadInput, Fault

_OF_THE_NETWORK = "network", "snapshots", "investment_periods"
# An attribute, an asset, and whether it is piecewise there.
_SetTerm = tuple[str, str, bool]


def _read(path: Path) -> tuple[Any, dict[str, list[_SetTerm]]]:
    """Return the network, and the attributes that each kind sets before PyPSA derives more."""
    try:
        import pypsa
    except ImportError:
        cause = 'needs PyPSA. Install pcm with its extra, as in: pip install ".[pypsa]"'
        raise BadInput(Fault("pypsa", cause)) from None
    if not (path.is_file() or (path / "buses.csv").is_file()):
        raise BadInput(Fault(str(path), "is neither a netCDF file nor a folder with buses.csv."))
    pypsa.options.general.allow_network_requests = False  # it would look for a newer release
    logging.getLogger("pypsa").setLevel(logging.CRITICAL)
    try:
        network = pypsa.Network()
        read = network.import_from_netcdf if path.is_file() else network.import_from_csv_folder
        read(path.resolve())
        given = {kind: list(_set_terms(own)) for kind, own in network.components.items()}
        network.calculate_dependent_values()
    except Exception as error:  # PyPSA passes on whatever pandas or xarray raise
        cause = f"cannot be read by PyPSA: {str(error).strip().splitlines()[0][:200]}"
        raise BadInput(Fault(path.name, cause)) from None
    if network.snapshots.nlevels > 1 or network.has_scenarios:
        raise BadInput(Fault(path.name, "has investment periods or scenarios. Pick one first."))
    return network, given


def _curves(component: Any) -> dict[str, Any]:
    return getattr(component, "piecewise", {})  # which PyPSA 1.0 lacks


class Asset:
    """One generator, line, bus or the like."""

    def __init__(self, source: "Source", kind: str, name: str, static: dict[str, Any]) -> None:
        self.source, self.kind, self.name, self._static = source, kind, name, static
        self._component = source.network.components[kind]
        self.carried: set[str] = set()
        self.carried_curves: set[str] = set()
        self.why_dropped: str | None = None

    def __getitem__(self, term: str) -> Any:
        self.carried.add(term)
        return self._static[term]

    def peek(self, term: str) -> Any:
        """Return an attribute without marking it as carried over, or None if PyPSA lacks it."""
        return self._static.get(term)

    def hourly(self, term: str) -> np.ndarray:
        """Return an attribute's value in each hour, and mark it as carried over."""
        self.carried.add(term)
        may_be_blank = np.isnan(self._component.defaults["default"][term])
        if np.isnan(values := self.peek_hourly(term)).any() and not may_be_blank:
            cause = f"is blank or NaN for {self.name} of {self.kind}."
            raise BadInput(Fault(self.source.path.name, cause, field=term))
        return values

    def peek_hourly(self, term: str) -> np.ndarray:
        """Return an attribute's value in each hour, without marking it as carried over."""
        static, series = self._static[term], self._component.dynamic.get(term, ())
        rows = self.source.snapshots.rows
        if self.name in series:
            return np.asarray(series[self.name].to_numpy(float)[rows])
        return np.full(len(rows), static, float)

    def constant(self, term: str, one_of: Callable[[np.ndarray], Any] = np.mean) -> float:
        """Return one value for an attribute. If it changes by the hour, `one_of` picks it."""
        if len(np.unique(hourly := self.hourly(term))) == 1:
            return float(hourly[0])
        self.note(f"Took the {one_of.__name__} of an hourly {term}")
        return float(one_of(hourly))

    def curve(self, term: str) -> Points:
        """Return the piecewise breakpoints, as (share of capacity, value), or [] with none."""
        curves = _curves(self._component).get(term, ())
        if self.name not in curves:
            return []
        self.carried_curves.add(term)
        points = curves[self.name].dropna()
        return list(zip(points.drop(columns=term).iloc[:, 0].tolist(), points[term].tolist()))

    def within(self, term: str, value: float, least: float, most: float = np.inf) -> float:
        """Return `value` clipped to the range, with a note if that changes it."""
        if abs((admitted := min(max(value, least), most)) - value) > 1e-9:
            self.note(f"Moved {term} to within its range")
        return admitted

    def size(self, term: str) -> float:
        """Return the capacity: the optimal one in a solved network, or else the given one."""
        self.carried.add(term)
        if self[f"{term}_extendable"]:
            self.note(f"Took {self.size_term(term)} as fixed, despite {term}_extendable")
        return float(self[self.size_term(term)])

    def size_term(self, term: str) -> str:
        """Return the name of the attribute that `size` reads."""
        return f"{term}_opt" if self.peek(f"{term}_extendable") and self.source.is_solved else term

    def note(self, text: str) -> None:
        self.source.draft.note(f"{text}, for {self.kind}", self.name)

    def drop(self, why: str) -> None:
        """Leave the asset out. `why` completes the note "Dropped generators that ..."."""
        self.why_dropped = why


class Source:
    def __init__(self, path: Path, dates: Dates, draft: Draft) -> None:
        self.path, self.draft = path, draft
        self.network, self._given = _read(path)
        self.snapshots = Snapshots(self.network, path.name, dates, draft)
        self._assets: dict[str, dict[str, Asset]] = {}
        self._ids: dict[str, set[str]] = defaultdict(set)

    @cached_property
    def is_solved(self) -> bool:
        """Whether it was optimised. Only then does an optimal capacity of 0 mean none built."""
        optimal = (c.static.filter(regex="_nom_opt$") for c in self.network.components.values())
        return bool(self.network.is_solved or any(sizes.any(axis=None) for sizes in optimal))

    def assets(self, kind: str, size: str | None = None) -> list[Asset]:
        """Return the assets of a kind that are in service. `size` names their capacity."""
        if kind not in self._assets:
            rows = self.network.components[kind].static.to_dict("index")
            self._assets[kind] = {name: Asset(self, kind, name, row) for name, row in rows.items()}
            for asset in self._assets[kind].values():
                if asset.peek("active") is not None and not asset["active"]:
                    asset.drop("are not active")
                elif size and not asset.size(size) > 0:
                    asset.drop(f"have no capacity in {asset.size_term(size)}")
        return [asset for asset in self._assets[kind].values() if not asset.why_dropped]

    def id_for(self, asset: Asset, among: str, name: str | None = None) -> str:
        """Return an id that is unique in the table `among`. PyPSA's are unique only by kind."""
        own = name = name or asset.name
        while own in self._ids[among]:
            own = f"{self.network.components[asset.kind].name.lower()} {own}"
        if own != name:
            self.draft.note("Put the kind before a name that was taken", own)
        self._ids[among].add(own)
        return own

    def list_what_was_not_carried(self) -> None:
        """Note every asset that was dropped, and every attribute that is set but unread."""
        components = dict(self.network.components.items())
        for kind, component in components.items():
            is_input = component.defaults["status"].str.startswith("Input")
            if is_input.any() and component.standard_types is None:
                self._list(kind, component, set(component.defaults.index[~is_input]))
        for file in sorted(self.path.glob("*.csv")):
            if file.stem.partition("-")[0] not in (*components, *_OF_THE_NETWORK):
                self.draft.note("Dropped files that PyPSA does not read", file.name)

    def _list(self, kind: str, component: Any, outputs: set[str]) -> None:
        if kind not in self._assets:
            for asset in self.assets(kind):
                asset.drop("the market has no place for")
        assets = self._assets[kind]
        went_with: dict[str, list[str]] = defaultdict(list)
        for term, name, is_curve in self._given[kind]:
            if term in outputs or name not in assets:
                continue
            if (asset := assets[name]).why_dropped:
                went_with[asset.why_dropped].append(term)
            elif term not in component.defaults.index:
                self.draft.note(f"Dropped columns of {kind} that PyPSA does not define", term)
            elif term not in (asset.carried_curves if is_curve else asset.carried):
                self.draft.note(f"Dropped {'piecewise ' * is_curve}{term} of {kind}", name)
        for why in dict.fromkeys(filter(None, (asset.why_dropped for asset in assets.values()))):
            terms = (
                f", with their {', '.join(dict.fromkeys(went_with[why]))}" if went_with[why] else ""
            )
            names = (name for name, asset in assets.items() if asset.why_dropped == why)
            self.draft.note(f"Dropped {kind} that {why}{terms}", *names)


def _set_terms(component: Any) -> Iterator[_SetTerm]:
    """Yield the attributes that are not at their defaults."""
    defaults = component.defaults["default"]

    def differs(values: Any, term: str) -> Any:
        return values.notna() & (values != defaults.get(term, ""))

    for term, values in component.static.items():
        yield from ((term, name, False) for name in values.index[differs(values, term)])
    for term, series in component.dynamic.items():
        yield from ((term, name, False) for name in series.columns[differs(series, term).any()])
    for term, curves in _curves(component).items():
        yield from ((term, name, True) for name, _ in curves.dropna(how="all", axis=1).columns)
