"""A market folder in the making, with the list of what its importer dropped or approximated."""

import csv
import json
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Any

from flows.intake.readers.folder import read_market
from schemas.errors import BadInput, Fault
from schemas.rows import ROW_MODELS

# A cost curve, as (MW, $ per hour) from the unit's minimum to its maximum.
Points = Sequence[tuple[float, float]]


class Draft:
    def __init__(self) -> None:
        self.settings: dict[str, Any] = {"timezone": "UTC"}
        self.rows: dict[str, list[dict[str, Any]]] = {name: [] for name in ROW_MODELS}
        self._notes: dict[str, list[str]] = defaultdict(list)

    def add(self, table: str, **row: Any) -> None:
        self.rows[table].append(row)

    def note(self, text: str, *names: object) -> None:
        self._notes[text] += map(str, names)

    def notes(self, most: int) -> list[str]:
        def listed(names: list[str]) -> str:
            more = f" and {len(names) - most:,} more" * (len(names) > most)
            return f": {', '.join(names[:most])}{more}" if names else ""

        return [f"{text}{listed(list(dict.fromkeys(n)))}." for text, n in self._notes.items()]

    def bid(self, days: Sequence[date], unit: str, product: str, **values: Any) -> None:
        for day in days:
            self.add("bids", trade_date=day, unit=unit, product=product, **values)

    def bid_curve(self, days: Sequence[date], unit: str, points: Points) -> None:
        """Blocks and a no-load cost that reproduce a convex curve exactly at every output."""
        points = self._convex(unit, points)
        blocks = [(b, (cost_b - cost_a) / (b - a)) for (a, cost_a), (b, cost_b) in pairwise(points)]
        floor, floor_cost = points[0]
        average = floor_cost / floor if floor else 0.0
        no_load = floor_cost - floor * blocks[0][1] if blocks else 0.0
        if floor and (no_load < 0 or not blocks):
            blocks, no_load = [(floor, average), *blocks], 0.0
        if no_load < 0:
            self.note("Dropped a negative cost at zero output", unit)
        price = -float("inf")
        for mw, slope in blocks:
            price = max(price, slope)  # rounding can make a straight curve seem to bend down
            self.bid(days, unit, "energy", mw=mw, price=price)
            if price > self.settings.get("price_cap", 2000):
                self.settings["price_cap"] = float(2 * 10 ** len(f"{price:.0f}"))
                self.note("Raised price_cap above 2,000 to admit the dearest offers")
        if no_load > 1e-9:
            self.bid(days, unit, "no_load", price=no_load)

    def _convex(self, unit: str, points: Points) -> Points:
        hull: list[tuple[float, float]] = []
        for mw, cost in sorted(points):
            if hull and mw - hull[-1][0] < 1e-6:
                continue
            while len(hull) > 1:
                (a, cost_a), (b, cost_b) = hull[-2:]
                above = cost_b - cost_a - (cost - cost_a) * (b - a) / (mw - a)
                if above <= 1e-9:
                    break
                if above > 0.005:
                    self.note(
                        "Replaced a cost curve that is not convex by its lower envelope", unit
                    )
                hull.pop()
            hull.append((mw, cost))
        return hull

    def bid_startups(
        self, days: Sequence[date], unit: str, tiers: Sequence[tuple[int, float]]
    ) -> None:
        cost = 0.0
        for hours_off, tier in sorted(dict(tiers).items()) if any(c for _, c in tiers) else ():
            if tier < cost:
                self.note("Raised a start-up cost that was below a warmer start's", unit)
            cost = max(cost, tier)
            self.bid(days, unit, "startup", hours_off=hours_off, price=cost)

    def write(self, folder: Path, origin: str) -> None:
        """The folder appears only once it is whole and valid."""
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise BadInput(Fault(str(folder), "already holds files. Name a new folder."))
        with tempfile.TemporaryDirectory() as scratch:
            draft = Path(scratch)
            lines = [f"{name} = {json.dumps(value)}\n" for name, value in self.settings.items()]
            (draft / "market.toml").write_text("".join(lines), "utf-8")
            for table, rows in self.rows.items():
                if rows:
                    _write_csv(draft / f"{table}.csv", table, rows)
            try:
                read_market(draft)
            except BadInput as bad:
                head = Fault(origin, "does not make a valid market, so nothing was written.")
                raise BadInput([head, *bad.faults]) from None
            notes = "".join(f"- {note}\n" for note in self.notes(most=10**9))
            (draft / "ORIGIN.txt").write_text(f"Imported from {origin}.\n{notes}", "utf-8")
            folder.mkdir(parents=True, exist_ok=True)
            for path in draft.iterdir():
                shutil.copyfile(path, folder / path.name)


def _text(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else value


def _write_csv(path: Path, table: str, rows: list[dict[str, Any]]) -> None:
    used = set().union(*rows, ROW_MODELS[table].key) - {"participant"}
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.DictWriter(file, [n for n in ROW_MODELS[table].model_fields if n in used])
        writer.writeheader()
        for row in rows:
            writer.writerow({name: _text(value) for name, value in row.items()})
