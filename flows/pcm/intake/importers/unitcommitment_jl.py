"""Instances of UnitCommitment.jl, in its unnumbered first format and in versions 0.3 and 0.4."""

from collections.abc import Callable, Iterator
from itertools import compress
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from pcm.intake.importers.draft import Dates, Draft
from pcm.intake.importers.sources import JsonPart, read_json, unread_fields
from pcm_schemas.errors import BadInput, Fault

# One value for all hours, or one for each.
Series = Annotated[
    list[float], Field(min_length=1), BeforeValidator(lambda v: v if isinstance(v, list) else [v])
]
_FIRST_FORMAT_RESERVE = "Spinning (MW)"
_OVERLOAD = "Flow limit penalty ($/MW)"
_SHORTFALL = "Shortfall penalty ($/MW)"
# Stands in for a 0 that must be above 0 here: a shortage price, or a self-schedule.
_EPSILON = 1e-5


def _title(part: JsonPart, field: str) -> str:
    return str(type(part).model_fields[field].alias)


def _is(name: str, default: Any = ..., **limits: Any) -> Any:
    return Field(default, alias=name, **limits)


class _Parameters(JsonPart):
    version: str = _is("Version", "0.2", pattern=r"^0\.[234](\.\d+)?$")
    time: int | None = _is("Time (h)", None)
    horizon: int | None = _is("Time horizon (h)", None)
    minutes: int = _is("Time horizon (min)", 0)
    step: int = _is("Time step (min)", 60)
    shed: Series = _is("Power balance penalty ($/MW)", [1000.0])
    short: Series = _is("Reserve shortfall penalty ($/MW)", [-1.0])


class _Bus(JsonPart):
    load: Series = _is("Load (MW)")


class _Generator(JsonPart):
    bus: str = _is("Bus")
    kind: str = _is("Type", "Thermal", pattern="(?i)^(thermal|profiled)$")
    mw: list[Series] = _is("Production cost curve (MW)", [])
    cost: list[Series] = _is("Production cost curve ($)", [])
    start_costs: list[float] = _is("Startup costs ($)", [0.0])
    start_delays: list[int] = _is("Startup delays (h)", [1])
    min_up_h: int = _is("Minimum uptime (h)", 1)
    min_down_h: int = _is("Minimum downtime (h)", 1)
    ramp_up_mw: float | None = _is("Ramp up limit (MW)", None)
    ramp_down_mw: float | None = _is("Ramp down limit (MW)", None)
    startup_mw: float | None = _is("Startup limit (MW)", None)
    shutdown_mw: float | None = _is("Shutdown limit (MW)", None)
    initial_hours: int | None = _is("Initial status (h)", None)
    initial_mw: float | None = _is("Initial power (MW)", None)
    must_run: Series = _is("Must run?", [0.0])
    daily_mwh: float | None = _is("Maximum daily energy (MWh)", None)
    spins: Series = _is("Provides spinning reserves?", [1.0])
    reserves: list[str] = _is("Reserve eligibility", [])
    least: Series = _is("Minimum power (MW)", [0.0])
    most: Series = _is("Maximum power (MW)", [0.0])
    price: Series = _is("Cost ($/MW)", [0.0])


class _Line(JsonPart):
    from_bus: str = _is("Source bus")
    to_bus: str = _is("Target bus")
    susceptance: float = _is("Susceptance (S)")
    normal: Series | None = _is("Normal flow limit (MW)", None)
    emergency: Series | None = _is("Emergency flow limit (MW)", None)
    penalty: Series = _is(_OVERLOAD, [5000.0])


class _StorageUnit(JsonPart):
    bus: str = _is("Bus")
    least: Series = _is("Minimum level (MWh)", [0.0])
    most: Series = _is("Maximum level (MWh)")
    charge_cost: Series = _is("Charge cost ($/MW)")
    discharge_cost: Series = _is("Discharge cost ($/MW)")
    charge_efficiency: Series = _is("Charge efficiency", [1.0])
    discharge_efficiency: Series = _is("Discharge efficiency", [1.0])
    charge_mw: Series = _is("Maximum charge rate (MW)")
    discharge_mw: Series = _is("Maximum discharge rate (MW)")
    initial: float = _is("Initial level (MWh)", 0.0)
    final: float = _is("Last period minimum level (MWh)", 0.0)


class _Buyer(JsonPart):
    bus: str = _is("Bus")
    price: Series = _is("Revenue ($/MW)")
    mw: Series = _is("Demand (MW)")


class _Reserve(JsonPart):
    kind: str = _is("Type")
    mw: Series = _is("Amount (MW)")
    short: Series = _is(_SHORTFALL, [-1.0])


class _Contingency(JsonPart):
    lines: list[str] = _is("Affected lines", [])


class _Instance(JsonPart):
    parameters: _Parameters = _is("Parameters")
    buses: dict[str, _Bus] = _is("Buses")
    generators: dict[str, _Generator] = _is("Generators")
    lines: dict[str, _Line] = _is("Transmission lines", {})
    storage_units: dict[str, _StorageUnit] = _is("Storage units", {})
    buyers: dict[str, _Buyer] = _is("Price-sensitive loads", {})
    reserves: dict[str, _Reserve | Series] = _is("Reserves", {})
    contingencies: dict[str, _Contingency] = _is("Contingencies", {})


def _unused_fields(case: _Instance) -> Iterator[str]:
    """Yield the fields that are set, but belong to the other type of unit or the first format."""
    profiled = {"least", "most", "price"}
    for unit in case.generators.values():
        given = unit.model_fields_set.intersection(_Generator.model_fields) - {"bus", "kind"}
        unused = given - profiled if unit.kind.lower() == "profiled" else given & profiled
        yield from (_title(unit, field) for field in sorted(unused))
    if "short" in case.parameters.model_fields_set and _FIRST_FORMAT_RESERVE not in case.reserves:
        yield _title(case.parameters, "short")


def import_unitcommitment_jl(source: Path, dates: Dates, hours: int = 24) -> Draft:
    """Return the first `hours` hours of an instance as a market."""
    return _Import(source, dates, hours).draft


class _Import:
    def __init__(self, source: Path, dates: Dates, hours: int) -> None:
        self.file, self.draft = source.name, (draft := Draft())
        self.case = case = read_json(source, _Instance, draft.notify)
        given = case.parameters
        self.count = given.time or given.horizon or given.minutes // 60
        if given.step != 60 or self.count < 1:
            raise self._fault("Parameters", "needs a time horizon, in steps of 60 minutes.")
        self.times, self.days = draft.timeline(dates.start(draft), self.count, hours)
        if unread := [*unread_fields(case), *_unused_fields(case)]:
            draft.note("Dropped fields", *unread)
        self._price("load_shed_price", _title(given, "shed"), given.shed)
        self._network()
        spinning = self._reserve()
        for name, unit in case.generators.items():
            if unit.kind.lower() == "profiled":
                series = (self._hourly(name, own) for own in (unit.least, unit.most, unit.price))
                draft.profiled(self.times, {"unit": name, "bus": unit.bus}, *series)
            else:
                self._thermal(name, unit, spinning)
        for name, storage in case.storage_units.items():
            self._storage_unit(name, storage)
        for name, buyer in case.buyers.items():
            bids = zip(self.times, self._hourly(name, buyer.mw), self._hourly(name, buyer.price))
            for time, mw, price in bids:
                draft.add(
                    "demand_bids", **time, participant=name, bus=buyer.bus, mw=mw, price=price
                )

    def _fault(self, field: str, cause: str) -> BadInput:
        return BadInput(Fault(self.file, cause, field=field))

    def _hourly(self, name: str, values: list[float]) -> list[float]:
        if len(values) not in (1, self.count):
            raise self._fault(name, f"has a series of {len(values)} values for {self.count} hours.")
        return (values if values[1:] else values * len(self.times))[: len(self.times)]

    def _one(
        self, name: str, part: JsonPart, field: str, pick: Callable[..., float] = min
    ) -> float | None:
        """Return one value of an hourly series, for a field that is constant in the market."""
        if (values := getattr(part, field)) is None:
            return None
        if len(set(values := self._hourly(name, values))) > 1:
            self.draft.note(f"Took the {pick.__name__} of an hourly {_title(part, field)}", name)
        return pick(values)

    def _price(self, setting: str, title: str, penalties: list[float]) -> None:
        """Set a shortage price from penalties. A negative penalty forbids the shortage."""
        if len(set(penalties)) > 1:
            self.draft.note(f"Took the strictest {title} for all, as {setting}")
        if penalties and min(penalties) >= 0:
            if not max(penalties):
                self.draft.note(f"Took a {title} of 0 as {_EPSILON:.5f}")
            self.draft.settings[setting] = max(*penalties, _EPSILON)

    def _network(self) -> None:
        draft, case, penalties = self.draft, self.case, list[float]()
        for name, bus in case.buses.items():
            draft.add("buses", bus=name)
            for time, mw in zip(self.times, self._hourly(name, bus.load) if any(bus.load) else ()):
                draft.add("load", **time, bus=name, mw=mw)
        for name, line in case.lines.items():
            if not line.susceptance:
                raise self._fault(name, "has a susceptance of 0.")
            normal, emergency = (self._one(name, line, mw) for mw in ("normal", "emergency"))
            if (normal or emergency) and not any(line.penalty):
                draft.note(f"Dropped the limits of lines whose {_OVERLOAD} is 0", name)
                normal = emergency = None
            if normal or emergency:
                penalties += line.penalty
            if normal and not emergency and case.contingencies:
                emergency = draft.UNLIMITED_MW
                draft.note(
                    f"Took {emergency:,.0f} MW for an emergency limit that is not given", name
                )
            ends = {"from_bus": line.from_bus, "to_bus": line.to_bus}
            ratings = {"limit_mw": normal, "emergency_mw": emergency}
            draft.add("lines", line=name, **ends, reactance=1 / line.susceptance, **ratings)
        self._price("overload_price", _OVERLOAD, penalties)
        for name, contingency in case.contingencies.items():
            for lost in contingency.lines:
                draft.add("contingencies", contingency=name, line=lost)

    def _reserve(self) -> set[str]:
        """Add the requirement, and return the names of the spinning reserves."""
        needs: dict[str, list[tuple[float, float]]] = {}  # each hour's MW and penalty
        for name, reserve in self.case.reserves.items():
            if isinstance(reserve, _Reserve) and reserve.kind.lower() == "spinning":
                mw, short = reserve.mw, reserve.short
            elif isinstance(reserve, list) and name == _FIRST_FORMAT_RESERVE:
                mw, short = reserve, self.case.parameters.short
            else:
                self.draft.note("Dropped reserves other than spinning", name)
                continue
            if 0 in (penalties := self._hourly(name, short)):
                self.draft.note(f"Dropped a requirement where its {_SHORTFALL} is 0", name)
            if any(penalties):
                needs[name] = list(zip(self._hourly(name, mw), penalties))
        if not needs:
            return set()
        if len(needs) > 1:
            self.draft.note("Added these reserves into one, with any Reserve eligibility", *needs)
        penalties = [penalty for hours in needs.values() for _, penalty in hours if penalty]
        self._price("reserve_shortage_price", _SHORTFALL, penalties)
        for time, hour in zip(self.times, zip(*needs.values())):
            self.draft.add("reserve", **time, mw=sum(mw for mw, penalty in hour if penalty))
        return set(needs)

    def _thermal(self, name: str, unit: _Generator, spinning: set[str]) -> None:
        draft, days = self.draft, self.days
        if not unit.mw or len(unit.mw) != len(unit.cost):
            raise self._fault(name, "needs a production cost curve, with as many $ as MW.")
        if len(unit.start_costs) != len(unit.start_delays):
            raise self._fault(name, "needs as many startup costs as delays.")
        mw, cost = (list(zip(*(self._hourly(name, s) for s in c))) for c in (unit.mw, unit.cost))
        low, high = min(map(min, mw)), max(map(max, mw))
        terms = {n: getattr(unit, n) for n in _Generator.model_fields if n.endswith(("_mw", "_h"))}
        for field in ("startup_mw", "shutdown_mw"):
            if terms[field] is not None and terms[field] < low:
                draft.note(f"Raised {_title(unit, field)} to the minimum output", name)
                terms[field] = low
        if unit.ramp_up_mw is not None or unit.ramp_down_mw is not None:
            draft.note(
                "Ramp up limit and Ramp down limit also hold in a unit's first and last hour on, "
                "counted from its minimum"
            )
        if (was := unit.initial_mw) is not None:
            terms["initial_mw"] = min(max(was, low), high) * ((unit.initial_hours or 0) > 0)
            if abs(terms["initial_mw"] - was) > 0.001:
                draft.note("Moved Initial power (MW) to within the unit's range", name)
        must = self._hourly(name, unit.must_run)
        if any(must) and not all(must) and not low:  # to reach and leave a self-schedule above 0
            for field in ("ramp_up_mw", "ramp_down_mw", "startup_mw", "shutdown_mw"):
                terms[field] = _EPSILON if terms[field] == 0 else terms[field]
        about = {"initial_hours": unit.initial_hours or None, "must_run": all(must)}
        draft.add("units", unit=name, bus=unit.bus, p_min_mw=low, p_max_mw=high, **terms, **about)
        if len(set(zip(mw, cost))) == 1:
            draft.bid_curve(days, name, list(zip(mw[0], cost[0])))
        for time, own, dollars, runs in zip(self.times, mw, cost, must):
            day, hour = [time["trade_date"]], time["hour"]
            if len(set(zip(mw, cost))) > 1:
                draft.bid_curve(day, name, list(zip(own, dollars)), hour)
                draft.bid(day, name, "minimum", hour=hour, mw=min(own))
            if runs and not all(must):
                if not min(own):
                    draft.note(f"Kept Must run? at 0 MW as {_EPSILON:.5f} MW", name)
                draft.bid(day, name, "self_schedule", hour=hour, mw=min(own) or _EPSILON)
        draft.bid_startups(days, name, list(zip(unit.start_delays, unit.start_costs)))
        if unit.daily_mwh is not None:
            draft.bid(days, name, "daily_energy", mw=unit.daily_mwh)
        is_eligible = _FIRST_FORMAT_RESERVE in spinning or spinning & set(unit.reserves)
        for date, hour, spins in draft.by_hour(self.times, self._hourly(name, unit.spins)):
            if is_eligible and spins and high > low:
                draft.note("Eligible units offer all their spare capacity as reserve, at no cost")
                draft.bid([date], name, "reserve", hour=hour, mw=high - low, price=0)

    def _storage_unit(self, name: str, storage: _StorageUnit) -> None:
        if not any(rates_mw := self._hourly(name, storage.discharge_mw)):
            return self.draft.note("Dropped storage units that can never discharge", name)
        if not all(rates_mw):
            title = _title(storage, "discharge_mw")
            self.draft.note(f"Took storage as idle, and not charging, where {title} is 0", name)
        # Its rate in an idle hour must not hold it back in the others.
        charge_mw = list(compress(self._hourly(name, storage.charge_mw), rates_mw))
        if len(set(charge_mw)) > 1:
            self.draft.note(f"Took the min of an hourly {_title(storage, 'charge_mw')}", name)
        terms = {field: self._one(name, storage, field) or 0.0 for field in _STORAGE_SERIES}
        terms |= {"charge_mw": min(charge_mw), "discharge_mw": max(rates_mw)}
        unused, most = self._one(name, storage, "least", max) or 0.0, terms.pop("most")
        levels = {"capacity_mwh": most, "initial_mwh": storage.initial, "final_mwh": storage.final}
        round_trip = terms["charge_efficiency"] * terms["discharge_efficiency"]
        price = terms.pop("discharge_cost") + terms.pop("charge_cost") / (round_trip or 1)
        self.draft.note(
            "Counted stored energy from Minimum level, and Charge cost at discharge", name
        )
        levels = {field: max(min(mwh, most) - unused, 0) for field, mwh in levels.items()}
        self.draft.add("storage", unit=name, bus=storage.bus, **terms, **levels)
        for day, hour, mw in self.draft.by_hour(self.times, rates_mw):
            self.draft.bid_blocks([day], name, [(mw, price)], hour)


_STORAGE_SERIES = [
    n for n in _StorageUnit.model_fields if n.endswith(("_cost", "_efficiency", "most"))
]
