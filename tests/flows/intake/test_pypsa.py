"""The PyPSA importer, against PyPSA's own optimiser."""

import random
import re
from pathlib import Path
from tempfile import mkdtemp

import pandas as pd
import pytest

from pcm.intake.readers.folder import read_market
from tests.support import clear, line_with, pcm, succeed, write

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
BCM = {"mechanism": "bcm", "pricing": "dual"}
HOURS = 4
COMMITS = {"committable": True, "p_min_pu": 0.3, "start_up_cost": 300, "stand_by_cost": 20}
# A ring, an island behind one link and another behind two, and a Store behind links.
ASSETS = {
    **{("Bus", name): {"v_nom": 10} for name in ("a", "b", "c", "isle", "cape", "cell")},
    ("Line", "ab"): {"bus0": "a", "bus1": "b", "x": 0.1, "s_nom": 70},
    ("Line", "bc"): {"bus0": "b", "bus1": "c", "x": 0.2, "s_nom": 70},
    ("Transformer", "ac"): {"bus0": "a", "bus1": "c", "x": 0.2, "s_nom": 60},
    ("Link", "both"): {"bus0": "c", "bus1": "isle", "p_nom": 12, "p_min_pu": -1},
    ("Link", "out"): {"bus0": "b", "bus1": "cape", "p_nom": 9},
    ("Link", "home"): {"bus0": "cape", "bus1": "b", "p_nom": 9},
    ("Link", "charger"): {"bus0": "c", "bus1": "cell", "p_nom": 11, "efficiency": 0.9},
    ("Link", "discharger"): {"bus0": "cell", "bus1": "c", "p_nom": 14, "efficiency": 0.8},
    ("Store", "battery"): {"bus": "cell", "e_nom": 16},
    ("Store", "tank"): {"bus": "isle", "e_nom": 7, "e_initial": 2},
    ("StorageUnit", "pump"): {"bus": "b", "p_nom": 8, "max_hours": 2, "efficiency_store": 0.9},
    ("Generator", "wind"): {"bus": "a", "p_nom": 120, "p_max_pu": [1, 0.9, 0.1, 0.5]},
    ("Generator", "coal"): {"bus": "b", "p_nom": 60, "marginal_cost": 20},
    ("Generator", "gas"): {"bus": "c", "p_nom": 80, "marginal_cost": 40, **COMMITS},
    ("Generator", "hydro"): {"bus": "cape", "p_nom": 30, "marginal_cost": [5, 30, 9, 70]},
    **{
        ("Generator", f"oil {bus}"): {"bus": bus, "p_nom": 500, "marginal_cost": 150}
        for bus in ("c", "isle", "cape")
    },
    ("Load", "town"): {"bus": "c", "p_set": [50, 130, 190, 90]},
    ("Load", "farm"): {"bus": "isle", "p_set": [5, 20, 14, 9]},
    ("Load", "port"): {"bus": "cape", "p_set": 12},
}


@pytest.fixture
def pypsa():
    module = pytest.importorskip("pypsa")
    module.options.general.allow_network_requests = False
    return module


def network_with(pypsa, changes, step_h=1):
    """`changes` has values by kind, name and attribute."""
    assets = {key: dict(terms) for key, terms in ASSETS.items()}
    for (kind, name, term), value in changes.items():
        assets.setdefault((kind, name), {})[term] = value
    network = pypsa.Network()
    network.set_snapshots(pd.date_range("2026-07-14", periods=HOURS, freq=f"{step_h}h"))
    network.snapshot_weightings.loc[:, :] = float(step_h)
    for (kind, name), terms in assets.items():
        network.add(kind, name, **terms)
    return network


def is_admitted(pypsa, changes):
    try:
        network_with(pypsa, changes)
    except ValueError:
        return False
    return True


def imported(network, tmp_path):
    """The market's folder, and its notes. With no market, what the refusal says."""
    here = Path(mkdtemp(dir=tmp_path))
    network.export_to_csv_folder(here / "net")
    done = pcm("import", "pypsa", here / "net", here / "m")
    assert done.code in (0, 2), done.err
    return here / "m", done.err or (here / "m" / "ORIGIN.txt").read_text()


def least_cost(network):
    """None if PyPSA finds no dispatch, or refuses the network."""
    try:
        network.optimize(solver_name="highs", log_to_console=False, threads=1, mip_rel_gap=0)
    except ValueError:
        return None
    return network.objective


def cost_of(folder):
    return pytest.approx(float(clear(folder, **BCM, gap=0).summary.total_cost), abs=0.02)


def lists(notes, term):
    return bool(re.search(rf"\b{term}\b", notes))


def drawn_change(components, draw):
    """Any attribute that PyPSA's tables give as an input, and a value that suits its type."""
    kind, name = draw.choice(
        [key for key in ASSETS if key[0] != "Bus"] + [("Generator", "gas")] * 6
    )
    table = components[kind].defaults
    table = table[table["status"].str.startswith("Input") & ~table["typ"].isin([str])]
    term, about = draw.choice(list(table.iterrows()))

    def value():
        if about["typ"] is bool:
            return not about["default"]
        if about["typ"] is int:
            return draw.randint(0, 3)
        if "per unit" in str(about["unit"]) or "_pu" in term:
            return draw.choice([0, 0.2, 0.3, 0.5, 0.8, 1])
        return draw.choice([0, 0.5, 2, 6, 15, 40, 90])

    if term == "marginal_cost" and kind != "Store" and draw.random() < 0.4:
        return (kind, name, term), {0: 0, 0.4: value(), 0.7: value(), 1: 100}
    is_hourly = about["varying"] and draw.random() < 0.5
    return (kind, name, term), [value() for _ in range(HOURS)] if is_hourly else value()


def overlaps(network):
    """Whether PyPSA's dispatch has a storage unit charge and discharge in one hour."""
    units, links = network.storage_units_t, network.links_t.p0
    pairs = (units.p_store, units.p_dispatch), (links.get("charger"), links.get("discharger"))
    return any(((a > 1e-6) & (b > 1e-6)).any(axis=None) for a, b in pairs)


def without_what_is_listed(pypsa, changes, tmp_path):
    """The network and its market, once the changes that the notes name are taken back."""
    folder, notes = imported(network := network_with(pypsa, changes), tmp_path)
    carried = {key: value for key, value in changes.items() if not lists(notes, key[2])}
    if len(carried) == len(changes):
        return network, folder
    return without_what_is_listed(pypsa, carried, tmp_path)


@pytest.mark.parametrize("seed", range(40))
def test_a_random_network_costs_what_pypsa_finds_but_for_what_is_listed(pypsa, tmp_path, seed):
    draw, expected, components = random.Random(seed), None, pypsa.Network().components
    while expected is None:
        changes = dict(drawn_change(components, draw) for _ in range(20))
        if is_admitted(pypsa, changes):
            network, folder = without_what_is_listed(pypsa, changes, tmp_path)
            expected = least_cost(network)
    assert expected == cost_of(folder) or overlaps(network), changes


CARRIED = {
    "a piecewise cost": {("Generator", "coal", "marginal_cost"): {0: 0, 0.5: 10, 1: 50}},
    "a derated piecewise cost": {("Generator", "wind", "marginal_cost"): {0: 0, 0.3: 3, 1: 30}},
    "a StorageUnit's piecewise cost": {
        ("StorageUnit", "pump", "marginal_cost"): {0: 0, 0.5: 1, 1: 9}
    },
    "p_init": {("Generator", "coal", "p_init"): 5, ("Generator", "coal", "ramp_limit_up"): 0.1},
    "p_init above the shut-down limit": {
        ("Generator", "gas", "p_init"): 70,
        ("Generator", "gas", "ramp_limit_shut_down"): 0.4,
    },
    "a derate below the minimum": {("Generator", "gas", "p_max_pu"): [1, 1, 0.2, 1]},
    "time off before": {
        ("Generator", "gas", "down_time_before"): 1,
        ("Generator", "gas", "min_down_time"): 4,
    },
    "an hourly start-up cost": {
        ("Generator", "gas", "start_up_cost"): [900, 50, 700, 900],
        ("Generator", "gas", "up_time_before"): 0,
    },
    "a unit's set point": {("Generator", "gas", "p_set"): [30, float("nan"), 25, 60]},
    "a discharger's cost": {("Link", "discharger", "marginal_cost"): [3, 9, 4, 1]},
    "a Store's minimum level": {("Store", "tank", "e_min_pu"): 0.2},
    "a Store's last level": {("Store", "battery", "e_min_pu"): [0, 0, 0, 0.5]},
    "a pair of unequal links": {("Link", "home", "p_nom"): 2},
    "a one-way link": {
        ("Link", "both", "p_min_pu"): 0,
        ("Generator", "oil isle", "marginal_cost"): 1,
    },
    "a link with less room back": {
        ("Link", "both", "p_min_pu"): -0.1,
        ("Generator", "oil isle", "marginal_cost"): 1,
    },
    "a derated pair of links": {
        ("Link", name, "p_max_pu"): [1, 1, 0.5, 0] for name in ("out", "home")
    },
}


@pytest.mark.parametrize("name", CARRIED)
def test_what_is_carried_over_changes_the_cost_as_it_does_in_pypsa(pypsa, tmp_path, name):
    folder, notes = imported(network := network_with(pypsa, CARRIED[name]), tmp_path)
    assert not [term for _, _, term in CARRIED[name] if lists(notes, term)], notes
    assert least_cost(network) == cost_of(folder) != least_cost(network_with(pypsa, {}))


def test_links_become_dc_lines_and_storage(pypsa, tmp_path):
    tables = read_market(imported(network_with(pypsa, {}), tmp_path)[0]).tables
    assert tables["dc_lines"]["dc_line", "limit_mw"].rows() == [("both", 12), ("out", 9)]
    battery = tables["storage"].filter(unit="battery")
    assert battery["bus", "charge_mw", "discharge_mw"].row(0) == ("c", 11, 11.2)
    assert "cell" not in tables["buses"]["bus"]


def test_a_store_whose_bus_has_load_stays_there(pypsa, tmp_path):
    changes = {("Load", "heat", "bus"): "cell", ("Load", "heat", "p_set"): 1}
    folder, notes = imported(network_with(pypsa, changes), tmp_path)
    assert read_market(folder).tables["storage"].filter(unit="battery")["bus"].item() == "cell"
    assert line_with(notes, "Dropped efficiency", "charger, discharger")


def test_snapshots_of_several_hours(pypsa, tmp_path):
    network = network_with(pypsa, {("Generator", "gas", "committable"): False}, step_h=3)
    folder, notes = imported(network, tmp_path)
    assert "snapshots of several hours" in notes and "weightings" not in notes
    assert least_cost(network) == cost_of(folder)


def test_only_the_snapshots_of_the_dates_asked_for_must_be_even(pypsa, tmp_path):
    network = pypsa.Network()
    network.set_snapshots(pd.to_datetime([f"2020-0{m}-01 0{h}:00" for m in (1, 7) for h in (0, 1)]))
    network.add("Bus", "a")
    curved = {
        "marginal_cost_quadratic": 1,
        "p_max_pu": [1, 1, 1e-9, 1],
        "ramp_limit_up": float("inf"),
    }
    network.add("Generator", "g", bus="a", p_nom=9, **curved)
    network.add("Load", "town", bus="a", p_set=[1, 2, 0, 4])
    network.export_to_csv_folder(tmp_path / "net")
    assert "--from and --to" in pcm("import", "pypsa", tmp_path / "net", tmp_path / "m").err
    succeed("import", "pypsa", tmp_path / "net", tmp_path / "m", "--date", "2020-07-01")
    assert read_market(tmp_path / "m").tables["load"]["mw"].to_list() == [0, 4]


def test_a_blank_in_a_series_is_refused_by_name(pypsa, tmp_path):
    changes = {("Generator", "wind", "p_max_pu"): [1, float("nan"), 1, 1]}
    _, said = imported(network_with(pypsa, changes), tmp_path)
    assert line_with(said, "p_max_pu", "NaN", "wind")


def test_a_plant_that_a_solved_network_retired_stays_retired(pypsa, tmp_path):
    changes = {
        ("Generator", "coal", "p_nom_extendable"): True,
        ("Generator", "coal", "capital_cost"): 1e6,
    }
    network = network_with(pypsa, changes)
    assert "coal" in read_market(imported(network, tmp_path)[0]).tables["units"]["unit"]
    least_cost(network)
    folder, notes = imported(network, tmp_path)
    assert "coal" not in read_market(folder).tables["units"]["unit"] and lists(notes, "p_nom_opt")


def test_what_a_later_release_might_add_is_listed(pypsa, tmp_path):
    changes = {("Generator", "coal", "warm_up_cost"): 7}
    changes |= {("Process", "mill", term): bus for term, bus in (("bus0", "a"), ("bus1", "b"))}
    network_with(pypsa, changes).export_to_csv_folder(tmp_path / "net")
    series = ",coal\n" + "".join(f"{hour},3\n" for hour in range(HOURS))
    write(tmp_path / "net", {"generators-wear.csv": series, "reactors.csv": "name,bus\nr,a\n"})
    notes = succeed("import", "pypsa", tmp_path / "net", tmp_path / "m")
    assert all(lists(notes, name) for name in ("warm_up_cost", "wear", "reactors", "processes"))


@pytest.mark.parametrize("name", ["folder", "network.nc"])
def test_either_format_costs_what_pypsa_finds(pypsa, tmp_path, name):
    n = pypsa.Network(snapshots=range(3))
    n.add("Bus", ["a", "b", "c", "d"], v_nom=380, x=[8, 9, 9, 10], y=[50, 50, 51, 52])
    kind = "Al/St 240/40 4-bundle 380.0"
    n.add("Line", ["1", "2"], bus0=["a", "b"], bus1=["b", "c"], type=kind, length=90, s_nom=70)
    n.add("Transformer", "1", bus0="a", bus1="c", x=0.02, s_nom=100, s_max_pu=[1, 0.4, 1])
    n.add("Link", "k", bus0="c", bus1="d", p_nom=12, p_min_pu=-1)
    n.add("Generator", "wind", bus="a", p_nom=200, p_max_pu=[1, 0.9, 0.1], marginal_cost=1)
    n.add("Generator", "oil", bus="d", p_nom=50, marginal_cost=[70, 80, 90])
    commits = {"committable": True, "p_min_pu": 0.3, "start_up_cost": 99, "up_time_before": 0}
    n.add("Generator", "gas", bus="c", p_nom=150, marginal_cost=40, stand_by_cost=5, **commits)
    n.add("StorageUnit", "gas", bus="c", p_nom=10, max_hours=2, efficiency_store=0.9)
    n.add("Load", "town", bus="c", p_set=[60, 120, 90])
    n.add("Load", "isle", bus="d", p_set=20)
    (n.export_to_netcdf if name.endswith("nc") else n.export_to_csv_folder)(tmp_path / name)
    assert "transformer 1" in succeed("import", "pypsa", tmp_path / name, tmp_path / "out")
    n.optimize(solver_name="highs", log_to_console=False, threads=1)
    cost = clear(tmp_path / "out", **BCM, gap=0).summary.total_cost
    assert float(cost) == pytest.approx(n.objective, abs=0.01)
    assert read_market(tmp_path / "out").tables["buses"]["latitude"].to_list() == [50, 50, 51, 52]
    write(tmp_path, {"bad.nc": "not netCDF"})
    assert pcm("import", "pypsa", tmp_path / "bad.nc", tmp_path / "bad").code == 2
