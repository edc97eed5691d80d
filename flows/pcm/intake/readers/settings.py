"""Reading market.toml."""

import re
import tomllib
from datetime import time
from typing import Any

from pydantic import ValidationError

from pcm.intake.readers.cells import Notify
from pcm.intake.readers.headers import Places, Vocabulary, columns_of, normalize
from pcm.intake.readers.text import decode
from pcm.intake.readers.values import explain
from pcm_schemas.errors import BadInput, Fault, did_you_mean
from pcm_schemas.settings import Settings

FILE = "market.toml"
_NUMBERS = "reserve_fraction", "hours", "look_ahead_hours", "bid_window_days", "max_cost_rise"


def _as_meant(name: str, value: Any) -> Any:
    """Return a value in its setting's type, where it has only one meaning, as "24" has."""
    if name == "reference_bus" and type(value) is int:
        return str(value)
    if name in ("daily_run", "gate_close") and isinstance(value, time) and not value.second:
        return f"{value:%H:%M}"
    if not isinstance(value, str):
        return value
    value = value.strip()
    if name in _NUMBERS or "price" in name:
        if re.fullmatch(r"[0-9]{1,9}", value):
            return int(value)
        return float(value) if re.fullmatch(r"0\.[0-9]+|[0-9]+\.[0-9]{1,2}", value) else value
    return value.lower() if name in ("mechanism", "pricing", "uplift", "date_order") else value


def read_settings(data: bytes, notify: Notify) -> Settings:
    """Return the settings in market.toml's bytes. Raises BadInput with every fault."""
    text = decode(data, FILE, None, notify).replace("\u00a0", " ")
    try:
        raw = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"line (\d+)", str(error))
        cause = f'is not valid TOML: {error}. Write name = value, with text in "straight quotes".'
        if bare := re.search(r"(?m)^\s*(max_cost_rise) *= *([\d.]+ ?%)", text):
            cause += f' A percentage is text: {bare[1]} = "{bare[2]}".'
        raise BadInput(Fault(FILE, cause, int(line[1]) if line else None)) from None

    return checked_settings(raw, FILE, text)


def checked_settings(raw: dict[str, Any], file: str, text: str = "") -> Settings:
    """Return `raw` as settings, or raise BadInput. `text` is the TOML, for line numbers."""

    def row_of(key: str) -> int | None:
        found = re.search(rf"(?m)^[ \t\[\"']*{re.escape(key)}(?!\w)", text)
        return text.count("\n", 0, found.start()) + 1 if found else None

    known = {normalize(name): name for name in Settings.model_fields}
    values: dict[str, Any] = {}
    rows, faults = {}, []
    for key, value in raw.items():
        name = known.get(normalize(key))
        if name is None:
            hint = did_you_mean(key, known.values()) or f" There are: {', '.join(known.values())}."
            faults.append(Fault(file, f"no such setting.{hint}", row_of(key), key))
        elif name in values:
            faults.append(Fault(file, f"{name} is set twice.", row_of(key), key))
        else:
            values[name], rows[name] = _as_meant(name, value), row_of(key)
    try:
        settings = Settings(**values)
    except ValidationError as invalid:
        for problem in invalid.errors():
            name = str(problem["loc"][0])
            missing = 'is required, as in timezone = "America/New_York".'
            cause = missing if problem["type"] == "missing" else explain(problem)
            if problem["type"] != "default_factory_not_called":  # which only echoes another
                faults.append(Fault(file, cause, rows.get(name), name))
    else:
        for table, own in settings.columns.items():
            words = Vocabulary(table, {}, Places())
            for title, name in own.items():
                # Load can also have a column for each bus or zone.
                if name and table != "load" and not words.columns([name]):
                    cause = f"{table} has no column {name}.{did_you_mean(name, columns_of(table))}"
                    faults.append(Fault(file, cause, row_of(title), title))
    if faults:
        raise BadInput(faults)
    return settings
