"""MATPOWER cases, format version 2, as MATPOWER's own DC model reads them."""

import re
from collections.abc import Sequence
from datetime import date
from itertools import pairwise, product
from pathlib import Path

import numpy as np

from pcm.intake.importers.draft import Dates, Draft, Points
from pcm.intake.importers.matlab import Case, Matrix
from pcm.intake.importers.sources import source_text, unzipped
from pcm.intake.readers.cells import Notify
from pcm_schemas import limits
from pcm_schemas.errors import BadInput, Fault

# Columns, counted from 0.
_BUS_I, _BUS_TYPE, _PD, _GS, _AREA = 0, 1, 2, 4, 6
_GEN_BUS, _GEN_STATUS, _PMAX, _PMIN = 0, 7, 8, 9
_F_BUS, _T_BUS, _BR_X, _RATE_A, _TAP, _SHIFT, _BR_STATUS = 0, 1, 3, 5, 8, 9, 10
_RATE_B, _RATE_C = 6, 7
_DC_STATUS, _DC_PMIN, _DC_PMAX = 2, 9, 10
_MODEL, _STARTUP, _SHUTDOWN, _NCOST, _COST = 0, 1, 2, 3, 4
_REFERENCE, _ISOLATED, _PIECEWISE, _POLYNOMIAL = 3, 4, 1, 2
# The columns that are read. Others may hold anything, even NaN.
_USED = {
    "bus": (_BUS_I, _BUS_TYPE, _PD, _GS, _AREA),
    "gen": (_GEN_BUS, _GEN_STATUS, _PMAX, _PMIN),
    "branch": (_F_BUS, _T_BUS, _BR_X, _RATE_A, _TAP, _SHIFT, _BR_STATUS),
    "gencost": (_MODEL, _STARTUP, _SHUTDOWN, _NCOST),
    "dcline": (_F_BUS, _T_BUS, _DC_STATUS, _DC_PMIN, _DC_PMAX),
    **{f"reserves.{name}": (0,) for name in ("zones", "req", "cost", "qty")},
}
# MATPOWER's names for its columns, up to those that hold a solution.
_TITLES = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN "
    "QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT "
    "LOSS0 LOSS1",
}
_REQUIRED = ("bus", "gen", "branch", "gencost")
_MAY_BE_INFINITE = {
    ("gen", _PMAX),
    ("gen", _PMIN),
    ("branch", _RATE_A),
    ("dcline", _DC_PMIN),
    ("dcline", _DC_PMAX),
    ("reserves.qty", 0),
}


def _unread_columns(name: str, matrix: Matrix) -> list[str]:
    """Return the names of the columns that are not read, and are not all 0."""
    titles, read = _TITLES[name].split(), set(_USED[name])
    if name == "branch":
        read |= {_RATE_B, _RATE_C}
    unread = {n for _, row in matrix for n, value in enumerate(row) if value} - read
    return [titles[n] if n < len(titles) else f"column {n + 1}" for n in sorted(unread)]


def _matrices(case: Case, draft: Draft) -> dict[str, Matrix]:
    if case.text("version") not in (None, "2"):
        raise BadInput(Fault(case.file, "is not format version 2.", field="version"))
    found = {
        name: case.matrix(name, name == "gencost") if name in (*_REQUIRED, *case.fields) else []
        for name in _USED
    }
    for name, columns in _USED.items():
        for line, row in found[name]:
            if len(row) <= max(columns):
                cause = f"has {len(row)} columns, and needs {max(columns) + 1}."
                raise BadInput(Fault(case.file, cause, line, name))
            for n in columns:
                if not (abs(row[n]) < 1e15 or ((name, n) in _MAY_BE_INFINITE and row[n] == row[n])):
                    cause = f"column {n + 1} is NaN or infinite."
                    raise BadInput(Fault(case.file, cause, line, name))
    if dropped := [name for name in case.fields if name not in (*_USED, "version", "baseMVA")]:
        draft.note("Dropped fields", *(f"mpc.{name}" for name in dropped))
    for name in _TITLES:
        if unread := _unread_columns(name, found[name]):
            draft.note(f"Dropped columns of mpc.{name}", *unread)
    if len(found["gencost"]) > len(found["gen"]):
        draft.note("Dropped the costs of reactive power")
    return found


def _cost_points(
    draft: Draft, unit: str, cost: list[float], low: float, high: float, peak: float, blocks: int
) -> Points | None:
    """Return a gencost row as a cost curve, or None if the row is malformed.

    A polynomial's blocks go where the unit can run, which is no higher than the `peak` load.
    """
    count, terms = int(cost[_NCOST]), cost[_COST:]
    if not all(abs(term) < 1e15 for term in terms[: count * (1 + (cost[_MODEL] == _PIECEWISE))]):
        return None
    if cost[_MODEL] == _POLYNOMIAL and 0 <= count <= len(terms):
        curved = any(terms[: max(count - 2, 0)]) and high > low
        if curved:
            draft.note(f"Approximated a polynomial cost by {blocks} equal blocks", unit)
        top, steps = (
            (peak, min(blocks, limits.BLOCKS - 2)) if low < peak < high / 2 else (high, blocks)
        )
        mw = [*np.linspace(low, top, steps + 1)] if curved else [low]
        return [(float(x), float(np.polyval(terms[:count], x))) for x in [*mw, high]]
    if cost[_MODEL] != _PIECEWISE or not 2 <= count <= len(terms) / 2:
        return None
    x, y = np.array(terms[: 2 * count]).reshape(-1, 2).T
    if (np.diff(x) <= 0).any():
        return None

    def cost_at(mw: float) -> float:  # the end segments run on beyond their points
        n = int(np.clip(np.searchsorted(x, mw), 1, count - 1))
        return float(y[n] + (mw - x[n]) * (y[n] - y[n - 1]) / (x[n] - x[n - 1]))

    return [(float(mw), cost_at(mw)) for mw in (low, *x[(x > low) & (x < high)], high)]


def read_load_shape(given: str, notify: Notify) -> list[float]:
    """Return hourly load factors from "0.8,1,0.9", or from a file with one to a line.

    A line may begin with its hour.
    """
    inline = re.fullmatch(r"[\d.,\s]+", given)
    text = given
    if not inline:
        with unzipped(Path(given)) as path:
            text = source_text(path, notify)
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
    source: Path, dates: Dates, load_shape: str | None = None, blocks: int = 20
) -> Draft:
    """Return a case as a market of one hour, or of one hour for each factor of `load_shape`."""
    if not 1 <= blocks < limits.BLOCKS:
        raise BadInput(Fault("--blocks", f"must be from 1 to {limits.BLOCKS - 1}."))
    draft = Draft()
    parsed = Case(source_text(source, draft.notify), source.name, _USED)
    days = dates.days(draft)
    case = _matrices(parsed, draft)
    base = parsed.matrix("baseMVA")[0][1][0] if "baseMVA" in parsed.fields else 100
    if not 0 < base < 1e9:
        raise BadInput(Fault(source.name, "must be above 0.", field="baseMVA"))
    shape = read_load_shape(load_shape, draft.notify) if load_shape else [1.0]
    draft.settings["hours"] = len(shape)
    draft.note("Every unit starts on, and " + ("may stop" if load_shape else "must run"))
    isolated = {row[_BUS_I] for _, row in case["bus"] if row[_BUS_TYPE] == _ISOLATED}
    _buses(draft, case["bus"], isolated, days, shape)
    _branches(draft, case, isolated, base)
    peak = sum(
        max(row[_PD] * max(shape), 0) + max(row[_GS], 0)
        for _, row in case["bus"]
        if row[_BUS_I] not in isolated
    )
    if len(case["gencost"]) < len(case["gen"]):
        raise BadInput(Fault(source.name, "has fewer rows than mpc.gen.", field="gencost"))

    for number, ((_, gen), (line, cost)) in enumerate(zip(case["gen"], case["gencost"]), 1):
        unit, low, high = f"G{number}", gen[_PMIN], gen[_PMAX]
        if gen[_GEN_STATUS] <= 0 or gen[_GEN_BUS] in isolated:
            draft.note("Dropped generators that are out of service", unit)
            continue
        bus = f"{gen[_GEN_BUS]:.15g}"
        if high <= 0 and not -np.inf < low < 0:
            draft.note("Dropped generators with no real power", unit)
            continue
        if high <= 0:
            _buyer(
                draft,
                days,
                unit,
                bus,
                _checked(_cost_points(draft, unit, cost, low, 0, low, blocks), source.name, line),
            )
            if high:
                draft.note("Let a dispatchable load take less than its minimum", unit)
            continue
        if low < 0:
            draft.note("Raised a negative minimum output to 0", unit)
        if high > max(10 * peak, 1e4):
            draft.note("Lowered an infinite or stand-in Pmax to three times the peak load", unit)
            high = max(3 * peak, low, 1.0)
        limits_mw = {"p_min_mw": max(low, 0.0), "p_max_mw": high}
        points = _checked(
            _cost_points(draft, unit, cost, max(low, 0), high, peak, blocks), source.name, line
        )
        draft.add(
            "units", unit=unit, bus=bus, initial_hours=24, must_run=not load_shape, **limits_mw
        )
        draft.bid_curve(days, unit, points)
        draft.bid_startups(days, unit, [(0, cost[_STARTUP])])
        if cost[_SHUTDOWN]:
            draft.note("Dropped the SHUTDOWN cost", unit)
    _reserves(draft, days, case, source.name)
    return draft


def _checked(points: Points | None, file: str, line: int) -> Points:
    if points is None:
        cause = "is neither a polynomial nor rising points, with as many terms as it says."
        raise BadInput(Fault(file, cause, line, "gencost"))
    return points


def _buyer(draft: Draft, days: Sequence[date], name: str, bus: str, points: Points) -> None:
    """Add a dispatchable load, which is a generator with negative output and cost, as a buyer."""
    draft.note("Took dispatchable loads as buyers, with the same bid in every hour", name)
    price = np.inf
    for (near, cost), (far, less) in pairwise(draft.convex(name, points)[::-1]):
        price = min(price, (cost - less) / (near - far))
        for day in days:
            draft.add(
                "demand_bids", trade_date=day, participant=name, bus=bus, mw=-far, price=price
            )


def _reserves(draft: Draft, days: Sequence[date], case: dict[str, Matrix], file: str) -> None:
    """Add mpc.reserves. Its zones are sets of generators, and ours are sets of buses."""
    if not case["reserves.zones"]:
        return
    zones = np.array([row for _, row in case["reserves.zones"]]) > 0
    need, cost, most = (
        [x for _, row in case[f"reserves.{n}"] for x in row] for n in ("req", "cost", "qty")
    )
    offers, count = np.flatnonzero(zones.any(axis=0)), len(case["gen"])
    most = most or [np.inf] * count
    if zones.shape != (len(need), count) or {len(cost), len(most)} - {count, len(offers)}:
        raise BadInput(Fault(file, "does not match mpc.gen in size.", field="reserves"))
    units, sites = {row["unit"]: row for row in draft.rows["units"]}, {}
    for rank, n in enumerate(offers):
        if unit := units.get(f"G{n + 1}"):
            mw, price = (own[n if len(own) == count else rank] for own in (most, cost))
            draft.bid(days, unit["unit"], "reserve", mw=min(mw, unit["p_max_mw"]), price=price)
            sites[n] = unit["bus"]
    needs: dict[str | None, float] = {}
    zoned: set[str] = set()
    for number, (members, mw) in enumerate(zip(zones, need), 1):
        inside, outside = ({b for n, b in sites.items() if members[n] == side} for side in (1, 0))
        zone = f"reserve zone {number}" if outside else None
        if zone and (not inside or inside & (outside | zoned)):
            draft.note("Dropped reserve zones that share a bus with another zone", number)
            continue
        needs[zone] = max(needs.get(zone, 0), mw)
        for bus in (row for row in draft.rows["buses"] if zone and row["bus"] in inside):
            draft.note("Moved buses from their area to a reserve zone", bus["bus"])
            bus["zone"], zoned = zone, zoned | inside
    for day, hour, zone in product(days, range(1, draft.settings["hours"] + 1), needs):
        draft.add("reserve", trade_date=day, hour=hour, mw=needs[zone], zone=zone)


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


def _branches(draft: Draft, case: dict[str, Matrix], isolated: set[float], base: float) -> None:
    for number, (_, row) in enumerate(case["dcline"], 1):
        line, limit = f"DC{number}", max(row[_DC_PMAX], -row[_DC_PMIN])
        if not row[_DC_STATUS] or {row[_F_BUS], row[_T_BUS]} & isolated or limit <= 0:
            draft.note("Dropped branches that are out of service", line)
            continue
        draft.note("Took a DC line as lossless, with the larger of PMIN and PMAX both ways", line)
        ends = {"from_bus": f"{row[_F_BUS]:.15g}", "to_bus": f"{row[_T_BUS]:.15g}"}
        draft.add("dc_lines", dc_line=line, **ends, limit_mw=limit if limit < np.inf else None)
    for number, (_, row) in enumerate(case["branch"], 1):
        line = f"L{number}"
        if not row[_BR_STATUS] or {row[_F_BUS], row[_T_BUS]} & isolated:
            draft.note("Dropped branches that are out of service", line)
            continue
        emergency = next((row[n] for n in (_RATE_C, _RATE_B) if 0 < row[n] < np.inf), None)
        draft.add(
            "lines",
            line=line,
            from_bus=f"{row[_F_BUS]:.15g}",
            to_bus=f"{row[_T_BUS]:.15g}",
            reactance=row[_BR_X] * (row[_TAP] or 1) * (100 / base),  # a tap of 0 marks a line
            limit_mw=row[_RATE_A] if row[_RATE_A] not in (0, np.inf) else None,
            emergency_mw=None if emergency == row[_RATE_A] else emergency,
            phase_shift_deg=row[_SHIFT] or None,
        )
