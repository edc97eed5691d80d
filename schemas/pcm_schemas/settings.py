"""A market's standing settings, and the options of one clearing."""

from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, field_validator

from pcm_schemas import limits
from pcm_schemas.clock import hour_starts
from pcm_schemas.errors import did_you_mean
from pcm_schemas.rows import ROW_MODELS
from pcm_schemas.shares import LARGEST_CAP, from_percent, is_no_cap

Mechanism = Literal["pcm", "bcm"]
Pricing = Literal["dual", "fast_start", "candidate"]  # in the order of a comparison's columns
Method = Literal["search", "exact", "surrogate"]
Uplift = Literal["hourly", "daily"]
ShortagePrice = Annotated[float, Field(gt=0, le=limits.PRICE, strict=True)]
_OR_PERCENT = BeforeValidator(from_percent)
Cap = Annotated[float, Field(ge=0, le=LARGEST_CAP), _OR_PERCENT]
_OR_NONE = BeforeValidator(lambda value: None if is_no_cap(value) else value)

# Today's practice may already be this far from the least cost, so it is the default cap too.
USUAL_GAP = 0.001
# Each kind of shortage, and the setting whose price allows it.
SHORTAGES = {
    "shed": "load_shed_price",
    "surplus": "surplus_price",
    "reserve": "reserve_shortage_price",
    "overload": "overload_price",
}
# Savings are measured at these prices, so a new rule has no default.
_PRACTICE_PRICING: dict[Pricing, Pricing] = {
    "dual": "dual",
    "fast_start": "fast_start",
    "candidate": "dual",
}


def practice_pricing(pricing: Pricing) -> Pricing:
    """Return the price rule of today's practice, for a run under this price rule."""
    return _PRACTICE_PRICING[pricing]


def is_todays_practice(pricing: Pricing, uplift: Uplift) -> bool:
    """Return whether bcm under these rules is today's practice."""
    return pricing == practice_pricing(pricing) and uplift == "daily"


class Settings(BaseModel):
    """The contents of market.toml."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    timezone: str
    reference_bus: str | None = None
    reserve_fraction: Annotated[float, Field(ge=0, le=1, strict=True)] = 0.0
    price_cap: Annotated[float, Field(gt=0, le=limits.PRICE, strict=True)] = 2000.0
    make_whole: bool = True
    mechanism: Mechanism = "pcm"
    pricing: Pricing = "dual"
    uplift: Uplift = Field(
        default_factory=lambda given: "daily" if given.get("make_whole") else "hourly"
    )
    max_cost_rise: Annotated[
        Annotated[float, Field(ge=0, le=LARGEST_CAP, strict=True), _OR_PERCENT] | None, _OR_NONE
    ] = USUAL_GAP
    n_minus_1: bool = False
    load_shed_price: ShortagePrice | None = None
    surplus_price: ShortagePrice | None = None
    reserve_shortage_price: ShortagePrice | None = None
    overload_price: ShortagePrice | None = None
    hours: Annotated[int, Field(ge=1, le=25, strict=True)] | None = None
    look_ahead_hours: Annotated[int, Field(ge=0, le=24, strict=True)] = 0
    daily_run: str = "10:00"
    gate_close: str | None = None
    open_bidding: bool = False
    standing_offers: bool = False
    approval: bool = False
    bid_window_days: Annotated[int, Field(ge=0, le=100_000, strict=True)] | None = None
    # These three say how to read files that could be read two ways.
    date_order: Literal["dmy", "mdy"] | None = None
    decimal_mark: Literal[".", ","] | None = None
    encoding: str | None = None
    # By table: what the user's own headers mean. "" skips one.
    columns: dict[str, dict[str, str]] = {}

    @field_validator("uplift")
    @classmethod
    def _makes_whole(cls, uplift: str, info: ValidationInfo) -> str:
        if uplift == "daily" and info.data.get("make_whole") is False:
            raise ValueError("daily uplift is paid as make-whole, so it needs make_whole = true.")
        return uplift

    @field_validator("look_ahead_hours")
    @classmethod
    def _follows_a_whole_day(cls, ahead: int, info: ValidationInfo) -> int:
        if ahead and (hours := info.data.get("hours") or 24) < 24:
            raise ValueError(f"it needs whole days, but hours is {hours}. Remove one of the two.")
        return ahead

    @field_validator("columns")
    @classmethod
    def _known_tables(cls, tables: dict[str, dict[str, str]]) -> dict[str, dict[str, str]]:
        for name in tables.keys() - ROW_MODELS.keys():
            raise ValueError(f"there is no table {name}.{did_you_mean(name, ROW_MODELS)}")
        return tables

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            hint = did_you_mean(name, available_timezones())
            raise ValueError(f"{name!r} is not a time zone like America/New_York.{hint}") from None
        return name

    @field_validator("daily_run", "gate_close")
    @classmethod
    def _time_of_day(cls, text: str | None) -> str | None:
        if text is None:
            return None
        hour, _, minute = text.partition(":")
        if not (hour.isdecimal() and minute.isdecimal() and int(hour) < 24 and int(minute) < 60):
            raise ValueError(f'{text!r} is not a time of day like "10:00".')
        return f"{int(hour):02}:{int(minute):02}"

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode("utf-8" if name is None else name)
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is not an encoding like cp1252 or utf-8.") from None
        return name

    def on_the_day_before(self, day: date, clock: str) -> datetime:
        """Return the instant of a local time, such as "10:00", on the day before `day`."""
        before = day - timedelta(days=1)
        return datetime.combine(before, time.fromisoformat(clock), ZoneInfo(self.timezone))

    def start_of(self, day: date) -> datetime:
        """Return the instant at which the day's first hour starts, in the market's time zone."""
        return hour_starts(day, self.timezone)[0].astimezone(ZoneInfo(self.timezone))

    def gate(self, day: date) -> datetime:
        """Return the instant after which participants' submissions for that day are late."""
        if self.open_bidding and not self.gate_close:
            return self.start_of(day)
        return self.on_the_day_before(day, self.gate_close or self.daily_run)

    def hours_in(self, day: date) -> int:
        """Return how many hours of that day are cleared."""
        whole_day = len(hour_starts(day, self.timezone))
        return min(self.hours or whole_day, whole_day)


class Options(BaseModel):
    """How to clear a day."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    mechanism: Mechanism = "pcm"
    pricing: Pricing = "dual"
    method: Method = "search"
    gap: Annotated[float, Field(ge=0, lt=1), _OR_PERCENT] = USUAL_GAP
    time_limit: Annotated[float, Field(gt=0, le=1e7)] = 300.0
    solver: str = "HiGHS"
    max_cost_rise: Annotated[Cap | None, _OR_NONE] = USUAL_GAP
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None  # the count changes no result
