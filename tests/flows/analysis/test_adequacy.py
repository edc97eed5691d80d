"""Offered capacity against load and reserve, by worked examples and against real clearings."""

import random

import pytest

from pcm.analysis.adequacy import hourly_balance
from tests.support import bids, clear, csv, daily, inputs_of, joined, load, market, seeds

ENERGY = "cheap,energy,,60,10", "costly,energy,,100,30"
SPINNING = "cheap,reserve,,60,1", "costly,reserve,,100,1"
ZONES = {
    "buses": "bus,zone\n1,east\n2,west\n",
    "lines": "line,from_bus,to_bus,reactance\nl,1,2,0.1\n",
    "units": "unit,bus,p_max_mw\ncheap,1,60\ncostly,2,100\n",
}
BATTERY = {
    "storage": "unit,bus,capacity_mwh,discharge_mw,initial_mwh\ncell,1,30,20,5\n",
    "bids": bids(*ENERGY, "cell,energy,,20,0"),
}


def balance(files):
    inputs = inputs_of(files)
    return hourly_balance(inputs, dict(inputs.tables["storage"]["unit", "initial_mwh"].rows()))


def reserve(*rows, offers=SPINNING):
    return {"reserve": daily("hour,mw,product,zone", *rows), "bids": bids(*ENERGY, *offers)}


CASES = {
    "exactly enough": (market([160, 161]), [0, 1]),
    "an hour's own offer": (market([70, 70], bids=bids(*ENERGY, "costly,energy,2,0")), [0, 10]),
    "an outage": (market([99, 99], outages=daily("unit,hour,derated_mw", "costly,2,30")), [0, 9]),
    "negative load": (market(**ZONES, load=joined(load(190), load(-30, bus="2"))), [0]),
    "a buyer can go without": (market([160], demand_bids=daily("bus,mw,price", "1,99,500")), [0]),
    "a stated row overrides the fraction": (
        market([150, 150], "reserve_fraction = 0.1", **reserve("1,10,reserve,")),
        [0, 5],
    ),
    "products add up, but for regulation_down": (
        market([150], **reserve("1,8,reserve,", "1,6,non_spinning,", "1,50,regulation_down,")),
        [4],
    ),
    "a zone's reserve is also the system's": (
        market([150], **ZONES, **reserve("1,10,reserve,", "1,10,reserve,east")),
        [0],
    ),
    "zones add up": (
        market([150], **ZONES, **reserve("1,9,reserve,east", "1,9,reserve,west")),
        [8],
    ),
    "a zone has only its own units": (market(**ZONES, **reserve("1,70,reserve,east")), [10]),
    "a lesser product is no reserve": (
        market(
            **reserve("1,9,reserve,", offers=["cheap,non_spinning,,50,1", "cheap,reserve,,2,1"])
        ),
        [7],
    ),
    "storage gives what it holds": (market([170, 100, 180, 180], **BATTERY), [5, 0, 0, 10]),
}


@pytest.mark.parametrize(("files", "short_mw"), CASES.values(), ids=CASES)
def test_worked_examples(files, short_mw):
    assert [hour.short_mw for hour in balance(files)] == short_mw


def random_day(draw, is_plain):
    """A plain day has only the rules that the balance counts exactly."""
    hours, units, offers = range(1, 5), [], []
    for name in "abcd":
        top = draw.randrange(20, 60)
        units.append((name, draw.choice("12"), top, 0 if is_plain else draw.choice([0, 10])))
        offers += [f"{name},energy,,{top},{draw.randrange(50)}"]
        offers += [f"{name},energy,{draw.choice(hours)},{top - 8},9"]
        for product in draw.sample(["regulation_up", "reserve", "non_spinning"], 2):
            offers.append(f"{name},{'reserve' if is_plain else product},,{draw.randrange(1, 30)},1")
            if is_plain:
                break
    total = sum(unit[2] for unit in units)
    tables = {"outages": daily("unit,hour,derated_mw", f"a,{draw.choice(hours)},12")}
    if not is_plain:
        header = "unit,bus,capacity_mwh,discharge_mw,initial_mwh,charge_efficiency"
        tables["storage"] = csv(header, ("s", 1, 30, 20, draw.choice([0, 30]), 0.9))
        offers += ["s,energy,,20,0", "s,reserve,,40,0"]
        kinds = "regulation_up,", "non_spinning,", "reserve,east", "non_spinning,west"
        rows = (f"{h},{draw.randrange(12)},{kind}" for h in hours for kind in draw.sample(kinds, 2))
        tables["reserve"] = daily("hour,mw,product,zone", *rows)
    return market(
        [round(total * draw.uniform(0.5, 0.95)) for _ in hours],
        "reserve_fraction = 0.1\nload_shed_price = 2000\nreserve_shortage_price = 1000\n",
        **ZONES | {"units": csv("unit,bus,p_max_mw,p_min_mw", *units)},
        bids=bids(*offers),
        **tables,
    )


@seeds(2, 80)
def test_a_day_that_is_called_short_clears_short(seed):
    files = random_day(random.Random(seed), is_plain := seed % 2)
    said = {hour.hour: hour.short_mw for hour in balance(files) if hour.short_mw}
    shortages = clear(files, mechanism="bcm", pricing="dual", gap=0).shortages
    if is_plain:
        assert said == pytest.approx(dict(shortages["hour", "mw"].group_by("hour").sum().rows()))
    else:
        assert shortages.height or not said
