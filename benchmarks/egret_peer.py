"""A market folder's least bid cost by Egret on HiGHS. Prints one line of JSON.

python -m benchmarks.egret_peer FOLDER ptdf|btheta|copperplate GAP SECONDS
"""

import json
import sys
import time
from typing import Any

import numpy as np
from egret.data.model_data import ModelData
from egret.models.unit_commitment import solve_unit_commitment
from pyomo.environ import SolverFactory

from pcm.intake.readers.folder import read_market
from pcm_core.day import MarketDay, build_day
from pcm_schemas.inputs import DayInputs, day_inputs
from pcm_schemas.rows import CORE_TABLES, ROW_MODELS


def _series(values: Any) -> dict[str, Any]:
    return {"data_type": "time_series", "values": np.asarray(values).tolist()}


def _generator(day: MarketDay, unit: int) -> dict[str, Any]:
    least_mw, capacity = day.units.min_output_mw[unit], day.units.capacity_mw[unit]
    common = {"bus": day.network.buses[day.units.bus[unit]], "in_service": True, "fuel": "any"}
    always_on = (day.units.always_on[unit] == (capacity > 0)).all() and not day.units.no_load_cost[
        unit
    ].any()
    if (
        always_on
        and not day.units.block_price[unit].any()
        and not day.reserve.offer_mw[0, unit].any()
    ):
        limits = {"p_min": _series(least_mw), "p_max": _series(capacity)}
        return {**common, "generator_type": "renewable", **limits}
    if (
        np.ptp(day.units.block_top_mw[unit], axis=0).any()
        or np.ptp(day.units.block_price[unit], axis=0).any()
    ):
        sys.exit(
            f"Unit {day.units.ids[unit]}'s offer varies by hour, which this adapter does not map."
        )
    low, high = float(least_mw[0]), float(capacity[0])
    points = [(low, float(day.units.min_output_cost[unit, 0] + day.units.no_load_cost[unit, 0]))]
    for width, price in zip(day.units.block_width_mw[unit, 0], day.units.block_price[unit, 0]):
        if width > 0:
            points.append((points[-1][0] + float(width), points[-1][1] + float(width * price)))
    hours, initial_mw = max(day.units.initial_hours[unit], -10_000), day.units.initial_mw[unit]
    ramp_up, ramp_down = (
        min(float(r[unit]), 6 * high) for r in (day.units.ramp_up_mw, day.units.ramp_down_mw)
    )
    min_down, tiers = int(day.units.min_down_h[unit]), day.units.startup_tiers[unit][0]
    lags = sorted({min_down, *(lag for lag, _ in tiers if lag > min_down)})
    return {
        **common,
        "generator_type": "thermal",
        "p_min": low,
        "p_max": high,
        "p_cost": {"data_type": "cost_curve", "cost_curve_type": "piecewise", "values": points},
        "startup_cost": [(lag, day.units.startup_cost(unit, 0, lag)) for lag in lags],
        "ramp_up_60min": ramp_up,
        "ramp_down_60min": ramp_down,
        "startup_capacity": min(float(day.units.startup_mw[unit]), low + ramp_up, high),
        "shutdown_capacity": min(float(day.units.shutdown_mw[unit]), low + ramp_down, high),
        "min_up_time": int(day.units.min_up_h[unit]),
        "min_down_time": min_down,
        "initial_status": float(hours),
        "initial_p_output": 0.0
        if hours < 0
        else low
        if np.isnan(initial_mw)
        else float(initial_mw),
        "fixed_commitment": 1 if day.units.always_on[unit].all() else None,
        "spinning_capacity": float(day.reserve.offer_mw[0, unit, 0]),
        "spinning_cost": float(day.reserve.offer_price[0, unit, 0]),
    }


def model_data(inputs: DayInputs) -> Any:
    day = build_day(inputs)
    if any(inputs.tables[name].height for name in ROW_MODELS if name not in CORE_TABLES) or (
        day.network.contingencies or day.shortage_price or not day.reserve.is_simple
    ):
        sys.exit("This adapter maps only units, lines and spinning reserve.")
    buses = day.network.buses
    # Free reserve with no cap of its own is Egret's plain reserve, which has no ten-minute limit.
    thermal = day.reserve.offer_mw[0].any(axis=1)
    plain = (
        not day.reserve.offer_price.any()
        and (day.reserve.offer_mw[0] >= day.units.capacity_mw - day.units.min_output_mw - 0.001)[
            thermal
        ].all()
    )
    requirement = "reserve_requirement" if plain else "spinning_reserve_requirement"
    branches = {
        row["line"]: {
            **{name: row[name] for name in ("from_bus", "to_bus", "reactance")},
            **{
                f"rating_{kind}": row["limit_mw"] or 1e5
                for kind in ("long_term", "short_term", "emergency")
            },
            "resistance": 0.0,
            "charging_susceptance": 0.0,
            "angle_diff_min": -90,
            "angle_diff_max": 90,
            "in_service": True,
            "branch_type": "line",
        }
        for row in inputs.tables["lines"].iter_rows(named=True)
    }
    offered = np.flatnonzero(day.units.capacity_mw.any(axis=1))
    return ModelData(
        {
            "system": {
                "baseMVA": 100.0,
                "reference_bus": buses[0],
                "reference_bus_angle": 0.0,
                "time_keys": [str(hour) for hour in range(1, day.hours + 1)],
                "time_period_length_minutes": 60,
                requirement: _series(day.reserve.required_mw[0]),
            },
            "elements": {
                "bus": {bus: {"base_kv": 230.0, "vm": 1.0, "va": 0.0} for bus in buses},
                "branch": branches,
                "load": {
                    bus: {"bus": bus, "in_service": True, "p_load": _series(mw)}
                    for bus, mw in zip(buses, day.load_mw)
                },
                "generator": {day.units.ids[unit]: _generator(day, int(unit)) for unit in offered},
            },
        }
    )


def main(folder: str, network: str, gap: str, seconds: str) -> None:
    market = read_market(folder)
    data = model_data(day_inputs(market, market.dates[0]))
    # This interface takes warm starts, but lacks two attributes that Egret expects.
    interface = type(SolverFactory("appsi_highs"))
    interface.name, interface.reset = "highs", lambda _: None
    began = time.monotonic()
    solved, results = solve_unit_commitment(
        data,
        "appsi_highs",
        solver_tee=False,
        # Egret does not pass its own gap and time options on to HiGHS.
        solver_options={"mip_rel_gap": float(gap), "time_limit": float(seconds)},
        network_constraints=f"{network}_power_flow",
        return_results=True,
    )
    took, cost = time.monotonic() - began, solved.data["system"]["total_cost"]
    proven = (cost - results.problem.lower_bound) / abs(cost)
    cut_short = str(results.solver.termination_condition) != "optimal"
    print(json.dumps({"cost": cost, "gap": proven, "seconds": took, "cut_short": cut_short}))


if __name__ == "__main__":
    main(*sys.argv[1:])
