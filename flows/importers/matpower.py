"""MATPOWER cases, format version 2, as MATPOWER's own DC model reads them."""

import re
from collections.abc import Sequence
from datetime import date
from pathlib import Path

import numpy as np

from flows.importers.draft import Draft, Points
from flows.readers.folder import ignore
from flows.readers.grid import decode, read_bytes
from schemas import limits
from schemas.errors import BadInput, Fault

# Columns, counted from 0.
_BUS_I, _BUS_TYPE, _PD, _GS, _AREA = 0, 1, 2, 4, 6
_GEN_BUS, _GEN_STATUS, _PMAX, _PMIN = 0, 7, 8, 9
_F_BUS, _T_BUS, _BR_X, _RATE_A, _TAP, _SHIFT, _BR_STATUS = 0, 1, 3, 5, 8, 9, 10
_MODEL, _STARTUP, _SHUTDOWN, _NCOST, _COST = 0, 1, 2, 3, 4
_REFERENCE, _ISOLATED, _PIECEWISE, _POLYNOMIAL = 3, 4, 1, 2
_LEAST_COLUMNS = {"bus": 7, "gen": 10, "branch": 11, "gencost": 4}

# Each row of a matrix, with its line in the file.
Matrix = list[tuple[int, list[float]]]


def _matrices(text: str, file: str) -> dict[str, Matrix]:
    blocks = re.compile(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$")
    text = re.sub(r"%.*", "", blocks.sub(lambda block: "\n" * block[0].count("\n"), text))
    if edit := re.search(r"(?m)^[ \t]*\w+\.(bus|gen|branch|gencost)\s*\(.*=", text):
        cause = "changes a matrix with MATLAB code, which is not run. Save the case with savecase."
        raise BadInput(Fault(file, cause, text.count("\n", 0, edit.start()) + 1))
    found: dict[str, Matrix] = {}
    for match in re.finditer(r"\b\w+\.(bus|gen|branch|gencost|dcline)\s*=\s*\[([^\]]*)\]", text):
        name, rows, carried = match[1], [], ""
        first = text.count("\n", 0, match.start(2)) + 1
        for line, content in enumerate(match[2].split("\n"), first):
            content, continued, _ = f"{carried} {content}".partition("...")
            carried = content if continued else ""
            for row in () if continued else content.split(";"):
                if cells := row.replace(",", " ").split():
                    rows.append((line, _numbers(cells, name, file, line)))
        uneven = [line for line, row in rows if len(row) != len(rows[0][1])]
        if uneven and name != "gencost":
            raise BadInput(Fault(file, "is not as long as the first row.", uneven[0], name))
        found[name] = rows
    if missing := [name for name in _LEAST_COLUMNS if name not in found]:
        raise BadInput(Fault(file, f"has no mpc.{missing[0]} = [...], as a MATPOWER case needs."))
    return found


def _numbers(cells: list[str], name: str, file: str, line: int) -> list[float]:
    try:
        values = [float(cell) for cell in cells]
    except ValueError as error:
        raise BadInput(Fault(file, f"{error}.", line, name)) from None
    if len(values) < _LEAST_COLUMNS.get(name, 0):
        cause = f"has {len(values)} columns, and needs {_LEAST_COLUMNS[name]}."
        raise BadInput(Fault(file, cause, line, name))
    used = {"gen": (_GEN_BUS, _GEN_STATUS, _PMAX, _PMIN), "gencost": range(len(values))}
    if np.isnan(values).any() or not all(abs(values[n]) < 1e15 for n in used.get(name, (0,))):
        raise BadInput(Fault(file, "has a number that is NaN or infinite.", line, name))
    return values


def _cost_points(
    draft: Draft, unit: str, cost: list[float], low: float, high: float, blocks: int
) -> Points | None:
    count, terms = int(cost[_NCOST]), cost[_COST:]
    if cost[_MODEL] == _POLYNOMIAL and 0 <= count <= len(terms):
        curved = any(terms[: max(count - 2, 0)]) and high > low
        if curved:
            draft.note(f"Approximated a polynomial cost by {blocks} equal blocks", unit)
        mw = np.linspace(low, high, blocks + 1 if curved else 2)
        return [(float(x), float(np.polyval(terms[:count], x))) for x in mw]
    if cost[_MODEL] != _PIECEWISE or not 2 <= count <= len(terms) / 2:
        return None
    x, y = np.array(terms[: 2 * count]).reshape(-1, 2).T
    if (np.diff(x) <= 0).any():
        return None

    def cost_at(mw: float) -> float:  # the end segments run on beyond their points
        n = int(np.clip(np.searchsorted(x, mw), 1, count - 1))
        return float(y[n] + (mw - x[n]) * (y[n] - y[n - 1]) / (x[n] - x[n - 1]))

    return [(float(mw), cost_at(mw)) for mw in (low, *x[(x > low) & (x < high)], high)]


def read_load_shape(given: str) -> list[float]:
    """Factors as 0.8,1,0.9, or a file with one to a line, after the hour if that is given."""
    inline = re.fullmatch(r"[\d.,\s]+", given)
    text = given if inline else decode(read_bytes(Path(given)), given, None, ignore)
    rows = [cells for line in text.splitlines() if (cells := re.findall(r"[^,;\s]+", line))]
    rows = rows[1:] if rows and rows[0][0][0].isalpha() else rows
    hours = [str(hour) for hour in range(1, len(rows) + 1)]
    if len(rows) > 1 and {len(row) for row in rows} == {2} and [r[0] for r in rows] == hours:
        rows = [row[1:] for row in rows]
    try:
        factors = [float(cell) for row in rows for cell in row]
    except ValueError:
        factors = []
    if (
        not 1 <= len(factors) <= 24
        or len(rows) not in (1, len(factors))
        or not all(0 <= factor <= 10 for factor in factors)
    ):
        cause = "needs 1 to 24 factors from 0 to 10, for hours 1, 2, 3 and so on, as 0.8,1,0.9."
        raise BadInput(Fault("--load-shape", cause))
    return factors


def import_matpower(
    source: Path, days: Sequence[date], load_shape: str | None = None, blocks: int = 20
) -> Draft:
    if not 1 <= blocks < limits.BLOCKS:
        raise BadInput(Fault("--blocks", f"must be from 1 to {limits.BLOCKS - 1}."))
    case = _matrices(decode(read_bytes(source), source.name, None, ignore), source.name)
    shape = read_load_shape(load_shape) if load_shape else [1.0]
    draft = Draft()
    draft.settings["hours"] = len(shape)
    draft.note(
        "Dropped resistance, charging, reactive power, voltages, angle limits and ramp rates"
    )
    draft.note("Every unit starts on, and " + ("may stop" if load_shape else "must run"))
    isolated = {row[_BUS_I] for _, row in case["bus"] if row[_BUS_TYPE] == _ISOLATED}
    _buses(draft, case["bus"], isolated, days, shape)
    _branches(draft, case["branch"], isolated)
    if dc_lines := case.get("dcline"):
        draft.note("Dropped DC lines, on file lines", *(line for line, _ in dc_lines))
    if len(case["gencost"]) < len(case["gen"]):
        raise BadInput(Fault(source.name, "has fewer rows than mpc.gen.", field="gencost"))

    for number, ((_, gen), (line, cost)) in enumerate(zip(case["gen"], case["gencost"]), 1):
        unit, low, high = f"G{number}", gen[_PMIN], gen[_PMAX]
        if gen[_GEN_STATUS] <= 0 or gen[_GEN_BUS] in isolated:
            draft.note("Dropped generators that are out of service", unit)
            continue
        if high <= 0:
            what = "dispatchable loads" if low < 0 else "generators with no real power"
            draft.note(f"Dropped {what}", unit)
            continue
        if low < 0:
            draft.note("Raised a negative minimum output to 0", unit)
        limits_mw = {"p_min_mw": max(low, 0.0), "p_max_mw": high}
        points = _cost_points(draft, unit, cost, max(low, 0), high, blocks)
        if points is None:
            cause = "is neither a polynomial nor rising points, with as many terms as it says."
            raise BadInput(Fault(source.name, cause, line, "gencost"))
        bus = f"{gen[_GEN_BUS]:.15g}"
        draft.add(
            "units", unit=unit, bus=bus, initial_hours=24, must_run=not load_shape, **limits_mw
        )
        draft.bid_curve(days, unit, points)
        draft.bid_startups(days, unit, [(0, cost[_STARTUP])])
        if cost[_SHUTDOWN]:
            draft.note("Dropped shut-down costs", unit)
    return draft


def _buses(
    draft: Draft, buses: Matrix, isolated: set[float], days: Sequence[date], shape: list[float]
) -> None:
    for _, row in buses:
        bus = f"{row[_BUS_I]:.15g}"
        if row[_BUS_I] in isolated:
            draft.note("Dropped isolated buses, with their load", bus)
            continue
        draft.add("buses", bus=bus, zone=f"{row[_AREA]:.15g}")
        if row[_BUS_TYPE] == _REFERENCE:
            draft.settings.setdefault("reference_bus", bus)
        if row[_GS]:
            draft.note("Took shunt conductance as a constant load", bus)
        for day in days if row[_PD] or row[_GS] else ():
            for hour, factor in enumerate(shape, 1):
                draft.add(
                    "load", trade_date=day, hour=hour, bus=bus, mw=row[_PD] * factor + row[_GS]
                )


def _branches(draft: Draft, branches: Matrix, isolated: set[float]) -> None:
    for number, (_, row) in enumerate(branches, 1):
        line = f"L{number}"
        if not row[_BR_STATUS] or {row[_F_BUS], row[_T_BUS]} & isolated:
            draft.note("Dropped branches that are out of service", line)
            continue
        if row[_SHIFT]:
            draft.note("Dropped phase shifts, which moves flows near them", line)
        draft.add(
            "lines",
            line=line,
            from_bus=f"{row[_F_BUS]:.15g}",
            to_bus=f"{row[_T_BUS]:.15g}",
            reactance=row[_BR_X] * (row[_TAP] or 1),  # a tap of 0 marks a line
            limit_mw=row[_RATE_A] if row[_RATE_A] not in (0, np.inf) else None,
        )
