"""An infeasible day is explained by hour, MW and cause. Running out of time is not infeasible."""

import pytest

from pcm_schemas.errors import Infeasible, OutOfTime
from tests.support import DATA, bids, clear, load, market


def lone_unit(hourly_mw, *offers, settings="", **fields):
    cells = ",".join(map(str, fields.values()))
    units = f"unit,bus,p_max_mw,{','.join(fields)}\nG,1,100,{cells}\n"
    return market(hourly_mw, settings, units=units, bids=bids("G,energy,,100,10", *offers))


BEHIND_A_LINE = market(
    [0, 0],
    buses="bus\n1\n2\n",
    lines="line,from_bus,to_bus,reactance,limit_mw\nTie,1,2,0.1,30\n",
    load=load(20, 42, bus="2"),
)
TENTH = "reserve_fraction = 0.1"


@pytest.mark.parametrize(
    ("files", "phrases"),
    [
        (market([50, 175]), ["Hour 2: 15 MW short of capacity"]),
        (lone_unit([50], settings=TENTH, p_min_mw=0), ["Hour 1: 5 MW short of reserve offers"]),
        (
            lone_unit([95], "G,reserve,,50,1", settings=TENTH, p_min_mw=0),
            ["4.5 MW short", "reserve"],
        ),
        (
            lone_unit([50, 30], p_min_mw=40, must_run=1),
            ["Hour 2: 10 MW over", "minimum output", "unit G"],
        ),
        (lone_unit([50, 30], p_min_mw=40), ["Hour 2: 10 MW over", "Cause: minimum output"]),
        (
            lone_unit([50], p_min_mw=10, startup_mw=20),
            ["Hour 1: 30 MW short", "start-up limits", "unit G"],
        ),
        (
            lone_unit([50], p_min_mw=1, min_down_h=3, initial_hours=-1),
            ["50 MW short", "initial state"],
        ),
        (
            lone_unit([5], p_min_mw=9, min_up_h=3, initial_hours=1),
            ["4 MW over", "initial state keeps"],
        ),
        (lone_unit([10, 10, 40], ramp_up_mw=20), ["10 MW", "Cause: ramp limits"]),
        (
            lone_unit([10], ramp_down_mw=20, initial_hours=1, initial_mw=90),
            ["60 MW over", "initial state"],
        ),
        (lone_unit([50, 0, 50], p_min_mw=30, min_down_h=2), ["30 MW", "minimum up and down times"]),
        (market([-5]), ["Hour 1: 5 MW over"]),
        (BEHIND_A_LINE, ["Hour 2: line Tie", "12 MW over", "30 MW"]),
    ],
)
def test_the_cause_is_named(files, phrases):
    with pytest.raises(Infeasible) as raised:
        clear(files)
    assert [phrase for phrase in phrases if phrase not in str(raised.value)] == [], raised.value


@pytest.mark.parametrize("mechanism", ["pcm", "bcm"])
def test_too_little_time_for_any_schedule(mechanism):
    with pytest.raises(OutOfTime, match="time-limit"):
        clear(DATA / "rts24", mechanism=mechanism, time_limit=1e-6)
