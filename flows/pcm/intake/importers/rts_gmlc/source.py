"""The tables of an RTS-GMLC folder, and the day-ahead series that they point to."""

from collections.abc import Sequence
from datetime import date
from functools import cache
from pathlib import Path

from pcm.intake.importers.draft import Draft, Time
from pcm.intake.importers.sources import SourceRow, read_rows
from pcm.intake.readers.cells import Notify
from pcm_schemas.errors import BadInput, Fault

_HOURS = range(1, 25)


def _any_case(folder: Path, relative: str) -> Path:
    """Return a path, matched in any case. The published pointers say HYDRO for Hydro."""
    for part in relative.replace("\\", "/").split("/"):
        alike = (
            [p for p in folder.iterdir() if p.name.lower() == part.lower()]
            if folder.is_dir()
            else []
        )
        folder = folder / part if (folder / part).exists() or not alike else alike[0]
    return folder


class Source:
    def __init__(self, source: Path, days: Sequence[date], notify: Notify) -> None:
        places = [source, source / "SourceData", source / "RTS_Data" / "SourceData"]
        if not (found := [place for place in places if (place / "gen.csv").is_file()]):
            raise BadInput(Fault(str(source), "has no RTS_Data/SourceData/gen.csv."))
        self.folder, self.days = found[0], days
        self._notify = notify
        self.times: list[Time] = [
            {"trade_date": day, "hour": hour} for day in days for hour in _HOURS
        ]
        self._by_time = cache(self._read_series)
        self._files: dict[Path, list[SourceRow]] = {}
        self._pointers = {
            (row.id("Object"), row.text("Parameter")): row.text("Data File")
            for row in self.rows("timeseries_pointers")
            if row.text("Simulation") == "DAY_AHEAD"
        }
        self._followed: set[tuple[str, str]] = set()

    def _rows_in(self, path: Path) -> list[SourceRow]:
        if path not in self._files:
            self._files[path] = read_rows(path, self._notify)
        return self._files[path]

    def rows(self, name: str, optional: bool = False) -> list[SourceRow]:
        """Return the rows of NAME.csv, or [] if it is `optional` and absent."""
        path = self.folder / f"{name}.csv"
        return [] if optional and not path.exists() else self._rows_in(path)

    def _read_series(self, file: str) -> dict[tuple[float, ...], SourceRow]:
        """Return rows by year, month, day and hour, or by day if a row holds a whole day."""
        rows = self._rows_in(_any_case(self.folder, file))
        is_hourly = not rows or rows[0].table.has("Period")
        fields = ("Year", "Month", "Day", "Period")[: 3 + is_hourly]
        by_time = {tuple(map(row.number, fields)): row for row in rows}
        if len(by_time) < len(rows):
            raise BadInput(Fault(Path(file).name, "gives some hour twice."))
        for time, row in by_time.items():
            if time[3] > 24 if is_hourly else row.has("25"):
                raise row.fault("Period" if is_hourly else "25", "a day must have 24 periods.")
        return by_time

    def with_series(self, parameter: str) -> list[str]:
        """Return the objects that have a day-ahead series of this parameter."""
        return [name for name, own in self._pointers if own == parameter]

    def has_series(self, name: str, parameter: str) -> bool:
        file = self._pointers.get((name, parameter))
        return file is not None and _any_case(self.folder, file).exists()

    def series(self, name: str, parameter: str) -> list[float] | None:
        """Return MW in each of `times`, or None if the object has no such series."""
        if (file := self._pointers.get((name, parameter))) is None:
            return None
        self._followed.add((name, parameter))
        by_time, values = self._by_time(file), []
        for time in self.times:
            day, hour = time["trade_date"], time["hour"]
            if row := by_time.get((day.year, day.month, day.day)):
                values.append(row.number(str(hour)))
            elif row := by_time.get((day.year, day.month, day.day, hour)):
                values.append(row.number(name))
            else:
                raise BadInput(Fault(Path(file).name, f"has no hour {hour} of {day}."))
        return values

    def list_what_was_not_read(self, draft: Draft) -> None:
        """Note the files, columns and series that the import did not use."""
        for path in sorted({*self.folder.glob("*.csv"), *self._files}):
            if path not in self._files:
                draft.note("Did not read", path.name)
            elif (rows := self._files[path]) and rows[0].table.unread:
                draft.note(f"Dropped columns of {path.name}", *rows[0].table.unread)
        for name, parameter in self._pointers:
            if (name, parameter) not in self._followed:
                draft.note(f"Dropped the day-ahead series of {parameter}", name)
