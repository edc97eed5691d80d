"""What a header means: its column, and the unit that its numbers are in."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache

import polars as pl

from pcm_schemas.errors import nearest
from pcm_schemas.inputs import table_schema
from pcm_schemas.rows import BID_FIELDS, DAILY

_ALIASES = {
    "date": "trade_date",
    "deliverydate": "trade_date",
    "hourending": "hour",
    "he": "hour",
    "share": "load_share",
    "repeatedhourflag": "dst_flag",
    "lat": "latitude",
    "lon": "longitude",
    "lng": "longitude",
    "pmax": "p_max_mw",
    "pmin": "p_min_mw",
}
_MW_ALIASES = {
    "load": ("load", "demand", "forecast", "loadforecast", "demandforecast"),
    "reserve": ("requirement",),
}
_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_MOST_CACHED = 10_000
# The first rows of a file are tried as the header of each table in turn.
_CELLS_TRIED = 500

_POWER = {"mw": 1.0, "gw": 1000.0, "kw": 0.001}
_ENERGY = {f"{unit}h": scale for unit, scale in _POWER.items()}
_PER = {"h": 1, "hr": 1, "hour": 1, "min": 60, "minute": 60}
_RAMP = _POWER | {f"{p}/{per}": a * b for p, a in _POWER.items() for per, b in _PER.items()}
_MONEY = {
    f"{currency}{per}": 1.0
    for currency in ("$", "us$", "usd", "€", "eur", "£", "gbp")
    for per in ("", "/mwh", "/mw", "/mwhr", "/h", "/hr", "/hour", "/start")
}
_HOURS = dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 1.0)
_SHARE = {"%": 0.01, "pu": 1.0}
_EVERY_UNIT = {*_RAMP, *_ENERGY, *_MONEY, *_HOURS, *_SHARE}

# Signs that change what a number means, and so may not be dropped from its header.
_SIGNS = re.compile(r"[/%$€£¥¢]")
_BRACKETED = re.compile(r"(.+?) *[(\[] *(?:in )?([^()\[\]]+)[)\]]")
_TRAILING = re.compile(r"(.+?)[ _,:]+(?:in )?((?:[^ _/]+ ?/ ?)?[^ _/]+)")
_BLOCK = re.compile(r"(?:block|energy)?(\d\d?)?(mw|quantity|qty|price)(\d\d?)?(?:mw)?")


@dataclass(frozen=True)
class Heading:
    """What one column's header means."""

    column: str  # "" for one that is skipped on purpose
    scale: float = 1.0
    unit: str = ""
    # In a table with one row for each offer: whose `mw` or `price` this is.
    product: str | None = None
    block: int = 0

    @property
    def is_energy(self) -> bool:
        return self.unit in _ENERGY


@dataclass(frozen=True)
class Places:
    """The buses and zones that a load file may name."""

    buses: Collection[str] = ()
    # For each zone, its buses' shares of its load, blank where buses.csv gives none.
    zones: dict[str, dict[str, float | None]] = field(default_factory=dict)
    implied: str | None = None  # the bus of a file that names none

    def __contains__(self, name: str) -> bool:
        return name in self.buses or name in self.zones


@lru_cache(_CELLS_TRIED)
def normalize(name: str) -> str:
    """Return a name without its case, spacing or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def columns_of(table: str) -> list[str]:
    """Return the columns that a file of this table may have."""
    extra = ["interval_start", "dst_flag"] * (table in DAILY) + ["zone"] * (table == "load")
    return [*table_schema(table), *extra]


@cache
def _names(table: str) -> dict[str, Heading]:
    columns = columns_of(table)
    aliases = _ALIASES | dict.fromkeys(_MW_ALIASES.get(table, ("quantity", "qty")), "mw")
    found = {alias: Heading(name) for alias, name in aliases.items() if name in columns}
    for product, (needed, _) in BID_FIELDS.items() if table == "bids" else ():
        words = {"mw": ("mw", "mwh" * (product == "daily_energy")), "price": ("price", "cost")}
        for name in needed:
            for word in filter(None, words[name]):
                found[normalize(product + word)] = Heading(name, product=product)
        if len(needed) == 1:
            found[normalize(product)] = Heading(needed[0], product=product)
    return found | {normalize(name): Heading(name) for name in columns}


def _units_of(table: str, heading: Heading) -> Mapping[str, float] | None:
    """Return the units that a column's numbers may be in, with their scales, or None."""
    column = heading.column
    dtype = table_schema(table).get(column)
    if dtype is None or not dtype.is_numeric() or column == "hour":
        return None
    if column == "mw":  # over an hour, MWh are MW
        return _POWER | _ENERGY
    endings: dict[str, Mapping[str, float]] = {
        r"ramp_.*": _RAMP,
        r".*_mw": _POWER,
        r".*_mwh": _ENERGY,
        r".*_h|.*hours.*": _HOURS,
        r"price": _MONEY,
        r".*_share|.*_efficiency": _SHARE,
        r".*_deg|.*itude": dict.fromkeys(("deg", "degrees", "°"), 1.0),
    }
    return next((u for name, u in endings.items() if re.fullmatch(name, column)), {"pu": 1.0})


@lru_cache(_CELLS_TRIED)
def _split(title: str) -> tuple[str, str]:
    """Return a title's name and its unit, which may be empty."""
    title = unicodedata.normalize("NFKC", title).casefold()
    if not (parts := _BRACKETED.fullmatch(title) or _TRAILING.fullmatch(title)):
        return title, ""
    unit = re.sub(r"[ .]", "", parts[2].replace(" per ", "/"))
    known = unit in _EVERY_UNIT or parts.re is _BRACKETED or _SIGNS.search(unit)
    return (parts[1], unit) if known else (title, "")


def place_and_heading(title: str) -> tuple[str, Heading]:
    """Return the bus or zone that a title such as "West (GW)" names, and its heading of MW."""
    unit = _split(title)[1]
    if not (scale := (_POWER | _ENERGY).get(unit)):
        return title, Heading("mw")
    parts = _BRACKETED.fullmatch(title) or _TRAILING.fullmatch(title)
    return parts[1] if parts else title, Heading("mw", scale, unit)


class Vocabulary:
    """One table's headers, with the user's own names from [columns.TABLE]."""

    def __init__(self, table: str, own: Mapping[str, str], places: Places) -> None:
        self.table, self.places = table, places
        self._own = {normalize(title): name for title, name in own.items()} | dict(own)
        # Rows of data are tried as headers too, and their cells repeat.
        self._cached_column = lru_cache(_MOST_CACHED)(self._column)

    def renamed(self, title: str) -> str | None:
        """Return the name that [columns.TABLE] gives a title: "" to skip it, None if unlisted."""
        return self._own.get(title, self._own.get(normalize(title)))

    def _named(self, name: str) -> Heading | None:
        block = _BLOCK.fullmatch(name) if self.table == "bids" else None
        if block and bool(block[1]) != bool(block[3]):
            column = "price" if block[2] == "price" else "mw"
            return Heading(column, product="energy", block=int(block[1] or block[3]))
        return _names(self.table).get(name)

    def heading(self, title: str) -> Heading | None:
        """Return what a title means, or None if it names no column.

        Raises ValueError if its unit does not fit the column.
        """
        own, (name, unit) = self.renamed(title), _split(title)
        if own == "" or (own is None and normalize(title) in _NOTES):
            return Heading("")
        whole = self._named(normalize(own or title))
        if whole and whole.column == "mw" and normalize(title) != "mw" and title in self.places:
            return None  # a bus called Load
        if whole and _units_of(self.table, whole) is None:
            return whole
        if own:
            found, unit = whole, unit * (unit in _EVERY_UNIT or bool(_SIGNS.search(unit)))
        elif whole and not _SIGNS.search(title) and unit not in _EVERY_UNIT:
            return whole
        else:
            stems = (normalize(name) + ending for ending in ("", "mw", "mwh", "h", "deg") if unit)
            found = whole or next(filter(None, map(self._named, stems)), None)
            unit = "".join(_SIGNS.findall(name)) + unit
        if found is None or not unit:
            return found
        if (units := _units_of(self.table, found)) is None:
            return None
        if unit not in units:
            raise ValueError(
                f"would be {found.column}, which cannot be in {unit}. It takes "
                f"{', '.join(list(units)[:4])}. Convert it, or skip it under "
                f"[columns.{self.table}] in market.toml."
            )
        return replace(found, scale=units[unit], unit=unit)

    def is_known(self, title: str) -> bool:
        """Return whether a title names a column, even if its unit does not fit."""
        try:
            return self.heading(title) is not None
        except ValueError:
            return True

    def _column(self, title: str) -> str | None:
        try:
            heading = self.heading(title)
        except ValueError:
            return None
        if not heading or not heading.column:
            return None
        return f"{heading.column} of {heading.product}" if heading.product else heading.column

    def columns(self, titles: Sequence[str]) -> set[str]:
        """Return the columns that a row's cells name."""
        named = (self._cached_column(title[:200]) for title in titles[:60] if title)
        return set(filter(None, named))

    def holds_figures(self, title: str) -> bool:
        """Return whether the column with this title holds numbers or times."""
        name = (self._cached_column(title[:200]) or "").partition(" of ")[0]
        dtype = table_schema(self.table).get(name, pl.String)
        return name == "interval_start" or dtype not in (pl.String, pl.Boolean)

    @property
    def words(self) -> set[str]:
        """The normalized titles, of which every header has at least one."""
        return {*_names(self.table), *map(normalize, self._own)}


def likely_meant(titles: Sequence[str], words: Vocabulary) -> dict[str, str]:
    """Return the column that each unknown title misspells, or "" to skip it.

    The result is empty if a skipped title could be a column that the rows need.
    """
    absent, meant = set(table_schema(words.table)) - words.columns(titles), {}
    for title in titles:
        if not words.is_known(title):
            meant[title] = nearest(title, absent) or ""
    # Without one of these, valid rows could seem to be at fault.
    lacking = (absent - set(meant.values())) & {"hour", "mw", "price", "p_min_mw"}
    return {} if lacking and "" in meant.values() else meant
