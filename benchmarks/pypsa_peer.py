"""A market folder's least cost by PyPSA on HiGHS, for markets with no commitment or reserve.

python -m benchmarks.pypsa_peer write FOLDER NETWORK   writes the market as PyPSA's own files
python -m benchmarks.pypsa_peer solve NETWORK          prints one line of JSON
"""

import json
import sys
import time

import numpy as np
import pypsa

pypsa.options.general.allow_network_requests = False


def write(folder: str, network: str) -> None:
    # Not at the top, so that the timed process loads none of pcm.
    from pcm.intake.readers.folder import read_market
    from pcm_core.day import build_day
    from pcm_schemas.inputs import day_inputs

    market = read_market(folder)
    day = build_day(inputs := day_inputs(market, market.dates[0]))
    units, storage, buses, lines = (
        day.units,
        day.storage,
        np.array(day.network.buses),
        inputs.tables["lines"],
    )
    unmapped: list[object] = [
        inputs.tables[name].height for name in ("dc_lines", "interfaces", "demand_bids", "outages")
    ]
    unmapped += [day.network.contingencies, day.shortage_price, day.reserve.required_mw.any()]
    unmapped += [units.min_output_mw.any(), (units.always_on != (units.capacity_mw > 0)).any()]
    unmapped += [np.isfinite([units.ramp_up_mw, units.ramp_down_mw, units.daily_mwh]).any()]
    unmapped += [storage.final_mwh.any(), (lines["phase_shift_deg"] != 0).any()]
    if any(unmapped) or max(units.block_price.shape[2], storage.block_price.shape[2]) > 1:
        sys.exit("This adapter maps only lines, storage, and units with one block and no limits.")

    def hourly(values: np.ndarray) -> np.ndarray:
        return values[:, 0] if not np.ptp(values, axis=1).any() else values.T

    n, most = pypsa.Network(snapshots=range(day.hours)), units.capacity_mw.max(axis=1)
    n.add("Bus", buses, v_nom=1)
    n.add("Load", buses, bus=buses, p_set=day.load_mw.T)
    n.add(
        "Line",
        day.network.lines,
        bus0=lines["from_bus"].to_list(),
        bus1=lines["to_bus"].to_list(),
        x=lines["reactance"].to_numpy() / 100,
        s_nom=day.network.rating_mw[:, 0],
    )
    n.add(
        "Generator",
        units.ids,
        bus=buses[units.bus],
        p_nom=most,
        p_max_pu=hourly(units.capacity_mw / most.clip(1e-9)[:, None]),
        marginal_cost=hourly(units.block_price[:, :, 0]),
    )
    if storage.ids:
        n.add(
            "StorageUnit",
            storage.ids,
            bus=buses[storage.bus],
            p_nom=storage.discharge_mw,
            p_min_pu=-storage.charge_mw / storage.discharge_mw,
            max_hours=storage.capacity_mwh / storage.discharge_mw,
            efficiency_store=storage.charge_efficiency,
            efficiency_dispatch=storage.discharge_efficiency,
            state_of_charge_initial=storage.initial_mwh,
            marginal_cost=hourly(storage.block_price[:, :, 0]),
        )
    n.export_to_csv_folder(network)


def solve(network: str) -> None:
    n, began = pypsa.Network(network), time.monotonic()
    n.optimize(solver_name="highs", log_to_console=False)
    seconds = time.monotonic() - began
    print(json.dumps({"cost": n.objective, "gap": 0, "seconds": seconds, "cut_short": False}))


if __name__ == "__main__":
    write(*sys.argv[2:]) if sys.argv[1] == "write" else solve(sys.argv[2])
