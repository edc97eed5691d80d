"""One Pydantic model for a row of each input table."""

from datetime import date
from typing import Annotated, ClassVar, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic_core import PydanticCustomError

from pcm_schemas import limits

Id = Annotated[str, Field(min_length=1, max_length=limits.ID_CHARACTERS)]
Mw = Annotated[float, Field(ge=0, le=limits.MW)]
SignedMw = Annotated[float, Field(ge=-limits.MW, le=limits.MW)]
Hours = Annotated[int, Field(ge=0, le=limits.HOURS)]
Hour = Annotated[int, Field(ge=1, le=25)]
TradeDate = Annotated[date, Field(ge=date(1900, 1, 1), le=date(2999, 12, 31))]
Share = Annotated[float, Field(gt=0, le=1)]
Price = Annotated[float, Field(ge=-limits.DOLLARS, le=limits.DOLLARS)]
# The upward products come first, best first.
ReserveProduct = Literal["regulation_up", "reserve", "non_spinning", "regulation_down"]
RESERVE_PRODUCTS: tuple[str, ...] = get_args(ReserveProduct)
Product = Literal[
    "energy", ReserveProduct, "self_schedule", "minimum", "daily_energy", "startup", "no_load"
]
# For each product, the fields that its rows need and those that they must leave blank.
BID_FIELDS = {
    **dict.fromkeys(("energy", *RESERVE_PRODUCTS), (("mw", "price"), ("hours_off",))),
    **dict.fromkeys(("self_schedule", "minimum"), (("mw",), ("price", "hours_off"))),
    "daily_energy": (("mw",), ("hour", "price", "hours_off")),
    "startup": (("price",), ("mw",)),
    "no_load": (("price",), ("mw", "hours_off")),
}
DATE_COLUMNS = "from_date", "to_date"


def _refuse(field: str, cause: str) -> PydanticCustomError:
    return PydanticCustomError("row_rule", "{cause}", {"cause": cause, "field": field})


class Row(BaseModel):
    # Built when first used, since most folders have few of the tables.
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    # The columns that no two rows may share.
    key: ClassVar[tuple[str, ...]]
    # The tables that its ids belong to, by column. Two tables may share one set of ids.
    refers: ClassVar[dict[str, str]] = {}
    # Columns that the input hash leaves out while at their defaults, so stored hashes still match.
    added: ClassVar[tuple[str, ...]] = ()
    # A submission replaces every row that matches one of its own on these. By default, the key.
    replaces: ClassVar[tuple[str, ...]] = ()


class DatedRow(Row):
    """A row that holds from its `from_date` to its `to_date`, which are its last two columns."""

    @model_validator(mode="after")
    def _has_a_day(self) -> Self:
        first, last = (getattr(self, name) for name in DATE_COLUMNS)
        if first and last and last < first:
            raise _refuse("to_date", f"{last} is before from_date {first}. Both are inclusive.")
        return self


class Bus(Row):
    key = ("bus",)
    added = ("latitude", "longitude")

    bus: Id
    zone: Id | None = None
    load_share: Annotated[float, Field(ge=0, le=1)] | None = None
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=360)] | None = None


def _check_branch(name: str, from_bus: str, to_bus: str, **limits_mw: float | None) -> None:
    if from_bus == to_bus:
        raise _refuse("to_bus", f"line {name} runs from bus {to_bus} to itself.")
    for field, mw in limits_mw.items():
        if mw == 0:
            raise _refuse(
                field,
                f"line {name} has a limit of 0. Leave it blank to mean unlimited, "
                "or delete the row if the line is out of service.",
            )


class Line(DatedRow):
    key = ("line",)
    refers: ClassVar = {"from_bus": "buses", "to_bus": "buses"}
    added = ("emergency_mw", "phase_shift_deg")

    line: Id
    from_bus: Id
    to_bus: Id
    reactance: Annotated[float, Field(ge=-1e6, le=1e6)]
    limit_mw: Mw | None = None
    emergency_mw: Mw | None = None
    phase_shift_deg: Annotated[float, Field(ge=-180, le=180)] = 0.0
    from_date: date | None = None
    to_date: date | None = None

    @model_validator(mode="after")
    def _carries_power(self) -> Self:
        ends = self.from_bus, self.to_bus
        _check_branch(self.line, *ends, limit_mw=self.limit_mw, emergency_mw=self.emergency_mw)
        if abs(self.reactance) < 1e-9:
            raise _refuse(
                "reactance",
                f"line {self.line} has zero reactance, so its flow is undefined. "
                "Give it a small one, or merge its two buses.",
            )
        return self


class DcLine(DatedRow):
    key = ("dc_line",)
    refers: ClassVar = {"from_bus": "buses", "to_bus": "buses"}

    dc_line: Id
    from_bus: Id
    to_bus: Id
    limit_mw: Mw | None = None
    from_date: date | None = None
    to_date: date | None = None

    @model_validator(mode="after")
    def _carries_power(self) -> Self:
        _check_branch(self.dc_line, self.from_bus, self.to_bus, limit_mw=self.limit_mw)
        return self


class Contingency(Row):
    key = ("contingency", "line")
    refers: ClassVar = {"line": "lines"}

    contingency: Id
    line: Id


class Interface(Row):
    key = ("interface", "line")
    refers: ClassVar = {"line": "lines"}

    interface: Id
    line: Id
    weight: Annotated[float, Field(ge=-1000, le=1000)] = 1.0
    limit_mw: Mw | None = None
    reverse_limit_mw: Mw | None = None


class Unit(DatedRow):
    key = ("unit",)
    refers: ClassVar = {"bus": "buses"}
    added = ("fast_start",)

    unit: Id
    bus: Id
    p_max_mw: Mw
    p_min_mw: Mw = 0.0
    participant: Id | None = None
    fuel: Id | None = None
    ramp_up_mw: Mw | None = None
    ramp_down_mw: Mw | None = None
    startup_mw: Mw | None = None
    shutdown_mw: Mw | None = None
    min_up_h: Hours = 1
    min_down_h: Hours = 1
    initial_hours: Annotated[int, Field(ge=-limits.HOURS, le=limits.HOURS)] | None = None
    initial_mw: Mw | None = None
    must_run: bool = False
    condenser: bool = False
    fast_start: bool = False
    from_date: date | None = None
    to_date: date | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        name = f"unit {self.unit}"
        if self.p_min_mw > self.p_max_mw:
            raise _refuse(
                "p_min_mw",
                f"{name}'s minimum ({self.p_min_mw:g}) is above its maximum ({self.p_max_mw:g}).",
            )
        if self.condenser and (self.ramp_up_mw is not None or self.ramp_down_mw is not None):
            raise _refuse("condenser", f"{name} is a condenser, so it may not have ramp limits.")
        if self.initial_hours == 0:
            raise _refuse(
                "initial_hours",
                "0 is neither on nor off. Give hours on as positive, hours off as negative, "
                "or leave it blank for long off.",
            )
        if self.initial_mw is None:
            return self
        if (self.initial_hours or -1) < 0:
            if self.initial_mw > 0:
                raise _refuse(
                    "initial_mw",
                    f"{name} starts the day off, yet produces {self.initial_mw:g} MW. "
                    "Make initial_hours positive if it is on.",
                )
        elif not (
            self.p_min_mw - 0.001 <= self.initial_mw <= self.p_max_mw + 0.001
            or (self.condenser and self.initial_mw == 0)
        ):
            raise _refuse(
                "initial_mw",
                f"{name} starts the day on at {self.initial_mw:g} MW, outside its range of "
                f"{self.p_min_mw:g} to {self.p_max_mw:g} MW.",
            )
        return self


class Storage(DatedRow):
    key = ("unit",)
    refers: ClassVar = {"bus": "buses"}

    unit: Id
    bus: Id
    capacity_mwh: Annotated[float, Field(ge=0, le=100 * limits.MW)]
    discharge_mw: Annotated[float, Field(gt=0, le=limits.MW)]
    charge_mw: Mw | None = None
    charge_efficiency: Share = 1.0
    discharge_efficiency: Share = 1.0
    initial_mwh: Annotated[float, Field(ge=0)] = 0.0
    final_mwh: Annotated[float, Field(ge=0)] | None = None
    participant: Id | None = None
    from_date: date | None = None
    to_date: date | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        for field in ("initial_mwh", "final_mwh"):
            if (mwh := getattr(self, field) or 0) > self.capacity_mwh:
                cause = f"{mwh:g} is above unit {self.unit}'s capacity of {self.capacity_mwh:g}."
                raise _refuse(field, cause)
        return self


class Bid(Row):
    key = ("trade_date", "unit", "product", "hour", "mw", "hours_off")
    refers: ClassVar = {"unit": "units storage"}
    replaces = ("trade_date", "unit")

    trade_date: TradeDate
    unit: Id
    product: Product
    hour: Hour | None = None
    mw: Mw | None = None
    price: Price | None = None
    hours_off: Hours | None = None

    @model_validator(mode="after")
    def _fits_product(self) -> Self:
        row = self.__dict__  # quicker than attributes, and a year has millions of rows
        product = row["product"]
        needed, unused = BID_FIELDS[product]
        for field in needed:
            # 0 MW needs no price.
            if row[field] is None and not (row["mw"] == 0 and "mw" in needed):
                raise _refuse(field, f"is blank, but {product} rows need it.")
        for field in unused:
            if row[field] is not None:
                raise _refuse(field, f"must be blank in {product} rows.")
        if product != "energy" and (row["price"] or 0) < 0:
            raise _refuse("price", f"a {product} price cannot be negative.")
        return self


class Load(Row):
    key = ("trade_date", "hour", "bus", "participant")
    refers: ClassVar = {"bus": "buses"}

    trade_date: TradeDate
    hour: Hour
    bus: Id
    mw: SignedMw
    participant: Id = "load"


class Reserve(Row):
    key = ("trade_date", "hour", "product", "zone")
    added = ("product", "zone")

    trade_date: TradeDate
    hour: Hour
    mw: Mw
    product: ReserveProduct = "reserve"
    zone: Id | None = None


class DemandBid(Row):
    key = ("trade_date", "participant", "bus", "hour", "mw")
    refers: ClassVar = {"bus": "buses"}
    replaces = ("trade_date", "participant", "bus")

    trade_date: TradeDate
    bus: Id
    mw: Mw
    price: Price
    hour: Hour | None = None
    participant: Id = "load"


class Outage(Row):
    key = ("trade_date", "line", "unit", "hour")
    refers: ClassVar = {"line": "lines dc_lines", "unit": "units storage"}
    added = ("unit",)
    replaces = ("trade_date", "line", "unit")

    trade_date: TradeDate
    line: Id | None = None
    hour: Hour | None = None
    derated_mw: Mw | None = None
    unit: Id | None = None

    @model_validator(mode="after")
    def _names_one(self) -> Self:
        if self.line is None and self.unit is None:
            raise _refuse("line", "is blank, and so is unit. An outage names a line or a unit.")
        if self.line is not None and self.unit is not None:
            raise _refuse("unit", "is given beside line. Give each its own row.")
        return self


# The tables that the input hash takes even when empty, in its order.
CORE_TABLES = ("buses", "lines", "units", "bids", "load", "reserve")
ROW_MODELS: dict[str, type[Row]] = {
    **dict(zip(CORE_TABLES, (Bus, Line, Unit, Bid, Load, Reserve))),
    "dc_lines": DcLine,
    "contingencies": Contingency,
    "interfaces": Interface,
    "storage": Storage,
    "demand_bids": DemandBid,
    "outages": Outage,
}
DAILY = tuple(name for name, row in ROW_MODELS.items() if "trade_date" in row.model_fields)
STANDING = tuple(name for name in ROW_MODELS if name not in DAILY)
REPLACES = {name: ROW_MODELS[name].replaces or ROW_MODELS[name].key for name in DAILY}
DATED = tuple(name for name, row in ROW_MODELS.items() if issubclass(row, DatedRow))
