"""Relaxing final_mwh, DC lines' ties and circuits through empty buses, worked out by hand."""

import re
from dataclasses import replace

import pytest

from pcm_core.audit import audit
from pcm_core.clearing import settle_day, solve_day
from pcm_core.rerun import Current
from pcm_schemas.errors import BadInput, Infeasible
from pcm_schemas.notes import Note, notes_table
from tests.pcm_core.checks import assert_findings, noted, with_notes
from tests.pcm_core.test_real_market import BCM, lmps, output, paid, two_buses
from tests.support import (
    bids,
    clear,
    column,
    daily,
    inputs_of,
    joined,
    line_with,
    load,
    market,
    papers_options,
    pcm,
    read,
    succeed,
    write,
)

EVERY_WAY = pytest.mark.parametrize(
    "way",
    [{"mechanism": m, "pricing": p} for m in ("bcm", "pcm") for p in ("candidate", "dual")],
    ids=lambda way: "-".join(way.values()),
)
STORAGE = "unit,bus,capacity_mwh,discharge_mw,initial_mwh,final_mwh,discharge_efficiency\n"
SHED = "load_shed_price = 1000\n"


def with_storage(hourly_mw, settings=SHED, storage_rows=("s,1,100,50,80,,",), offers=(), **tables):
    """One unit gives 60 MW at $10. Storage offers at $1, unless `offers` says otherwise."""
    names = [row.partition(",")[0] for row in storage_rows]
    own = [f"{n},energy,,50,1" for n in names if not any(o.startswith(f"{n},e") for o in offers)]
    offered = bids("cheap,energy,,60,10", *own, *offers)
    return market(
        hourly_mw, settings, storage=STORAGE + "\n".join(storage_rows), bids=offered, **tables
    )


def lowered(result):
    rows = result.storage_schedules.filter(hour=1).drop_nulls("lowered_final_mwh")
    return dict(rows["unit", "lowered_final_mwh"].rows())


def shed_mwh(result):
    return result.shortages.filter(kind="shed")["mw"].sum()


@EVERY_WAY
@pytest.mark.parametrize("settings", [SHED, ""])
def test_final_mwh_is_relaxed_before_load_is_shed_or_the_day_fails(way, settings):
    # 4 MW are spare in hour 1, and 10 are short in hour 2.
    result = clear(with_storage([56, 70], settings), **way)
    assert (lowered(result), shed_mwh(result)) == ({"s": 74}, 0)
    assert result.summary.bid_cost == 120 * 10 + 10 * 1
    assert noted(result, "final_mwh_relaxed") == [("s", {"from_mwh": 80, "to_mwh": 74})]


def test_a_storage_unit_that_an_outage_cuts_off_keeps_what_it_has():
    files = two_buses(
        storage=STORAGE + "s,2,100,50,5,20,",
        bids=bids("cheap,energy,,60,10", "s,energy,,50,1"),
        load=load(50),
        outages=daily("line", "a", "b"),
    )
    assert lowered(clear(files)) == {"s": 5}


@pytest.mark.parametrize("settings", [SHED, ""])
def test_the_storage_unit_that_needs_the_fewest_mwh_is_relaxed(settings):
    storage_rows = "leaky,1,100,50,80,,0.5", "tight,1,100,50,4,,", "fair,1,100,50,80,,0.8"
    result = clear(with_storage([72], settings, storage_rows, ["tight,energy,,50,900"]), **BCM)
    assert lowered(result) == {"tight": 0, "fair": 80 - 8 / 0.8}


@pytest.mark.parametrize(
    "costlier",
    [
        ("costly,energy,,100,1500",),
        ("costly,energy,,100,30", "costly,startup,,,50000"),
    ],
    ids=["an offer", "a start"],
)
def test_it_is_relaxed_where_shedding_is_cheaper_than_what_else_could_serve(costlier):
    result = clear(with_storage([70], offers=costlier), **BCM)
    assert (lowered(result), result.summary.total_cost) == ({"s": 70}, 610)


def test_it_is_relaxed_past_a_buyer_who_bids_more_than_shedding_costs():
    """The least-cost schedule gives the first 5 MWh to the buyer."""
    result = clear(
        with_storage([0, 70], demand_bids=daily("hour,bus,mw,price", "1,1,65,1500")), **BCM
    )
    assert (lowered(result), shed_mwh(result)) == ({"s": 65}, 0)


@pytest.mark.parametrize(
    ("hourly_mw", "settings", "offers", "tables"),
    [
        ([70], SHED, ["s,energy,,50,1500"], {}),
        ([70], SHED, ["costly,energy,,100,900"], {}),
        ([60], SHED, [], {"demand_bids": daily("bus,mw,price", "1,10,900")}),
        (
            [60],
            SHED + "reserve_shortage_price = 500\nreserve_fraction = 0.1",
            ["cheap,reserve,,9,0"],
            {},
        ),
    ],
    ids=["its own offer is costlier", "a costly unit serves", "a buyer", "reserve"],
)
def test_it_stands_where_relaxing_would_lessen_no_shed_load(hourly_mw, settings, offers, tables):
    result = clear(with_storage(hourly_mw, settings, offers=offers, **tables), **BCM)
    assert lowered(result) == {} and result.notes.is_empty()


def test_it_is_relaxed_no_further_than_the_storage_units_power_can_help():
    result = clear(with_storage([130]), **BCM)
    assert (lowered(result), shed_mwh(result), lmps(result)) == ({"s": 30}, 20, [1000])


def test_it_is_relaxed_until_a_commitment_that_sheds_nothing_costs_least():
    """Only `late` can serve hour 1's last 5 MW, and it keeps `base` out of hour 2.

    With x MWh from the storage unit, that costs 8,350 - 60 x. Shedding costs 6,600.
    """
    units = "unit,bus,p_max_mw,p_min_mw,min_up_h\ncheap,1,100,,\nlate,1,100,50,2\nbase,1,100,60,\n"
    offers = "cheap,energy,1,100,10", "late,energy,,100,60", "base,energy,2,100,10"
    files = market(
        [105, 80],
        SHED,
        units=units,
        storage=STORAGE + "s,1,100,30,80,,",
        bids=bids(*offers, "s,energy,2,30,0"),
    )
    result = clear(files, **BCM, gap=0)
    assert (lowered(result), shed_mwh(result)) == (
        pytest.approx({"s": 80 - 1750 / 60}, abs=0.003),
        0,
    )


def test_the_lowered_figure_decides_whether_a_storage_unit_is_made_whole():
    """It had to fill, and so would get none. As lowered, it sells at $10 what it offered at $40."""
    files = with_storage([70], storage_rows=["s,1,100,50,80,90,"], offers=["s,energy,,50,40"])
    result = clear(files, mechanism="bcm")
    assert (lmps(result), paid(result, "s", "make_whole")) == ([10], 10 * (40 - 10))


def test_a_rerun_restores_final_mwh_once_it_can_be_kept():
    before = with_storage([70])
    current = Current(1, inputs_of(before), clear(before))
    assert lowered(clear(before, current)) == {"s": 70}
    assert lowered(clear(with_storage([70], offers=["costly,energy,,100,30"]), current)) == {}


def test_a_day_that_fails_even_so_names_the_true_shortfall_and_no_setting_that_is_set():
    with pytest.raises(Infeasible, match="Hour 1: 20 MW short"):
        clear(with_storage([130], ""))
    files = market([5], SHED, bids=bids("cheap,energy,,60,10", "cheap,self_schedule,,20"))
    with pytest.raises(Infeasible, match="set surplus_price in"):
        clear(files)


def test_the_audit_holds_a_run_to_what_had_to_be_relaxed():
    needless = with_storage([60], "", ["s,1,100,50,80,70,"])
    result = settle_day(solve_day(inputs_of(needless), papers_options(**BCM)))
    inputs = inputs_of(with_storage([60], ""))
    summary = result.summary.model_copy(update={"input_hash": inputs.input_hash})
    result = replace(result, summary=summary)
    assert "ends below final_mwh" in audit(inputs, result)[0]
    rows = result.storage_schedules.with_columns(lowered_final_mwh=70.0)
    result = replace(result, storage_schedules=rows)
    assert_findings(audit(inputs, result), ("unit s", "does not say", "final_mwh"))
    notes = notes_table(inputs.trade_date, [Note("final_mwh_relaxed", "", "s")])
    assert_findings(audit(inputs, replace(result, notes=notes)), ("final_mwh", "further"))


@pytest.mark.parametrize("forgery", [{"kind": "final_mwh_unproven"}, {"unit": "cheap"}], ids=str)
def test_the_audit_needs_a_note_for_the_unit_whose_final_mwh_was_relaxed(forgery):
    result = clear(files := with_storage([70]), **BCM)
    assert audit(inputs_of(files), result) == []
    found = audit(inputs_of(files), with_notes(result, **forgery))
    assert_findings(found, ("unit s", "does not say", "final_mwh"))


def test_a_run_says_when_a_storage_unit_burns_energy():
    files = market(
        [10],
        storage=STORAGE + "s,1,0,30,0,,0.5",
        bids=bids("cheap,energy,,60,-20", "s,energy,,30,0"),
    )
    result = clear(files, **BCM)
    assert result.storage_schedules["charge_mw", "discharge_mw"].row(0) == (20, 10)
    assert noted(result, "charges_and_discharges") == [(None, {"burnt_mwh": 10})]
    line_with(result.notes["message"].item(), "unit s (hour 1)", "10 MWh")
    found = audit(inputs_of(files), with_notes(result, kind="final_mwh_unproven"))
    assert_findings(found, ("unit s, hour 1", "charges and discharges"))


@pytest.mark.slow
def test_every_command_takes_the_relaxed_figure(tmp_path):
    folder = write(tmp_path, with_storage([56, 70], SHED + 'mechanism = "bcm"\npricing = "dual"'))
    line_with(succeed("clear", folder), "final_mwh", "80 MWh", "74 MWh")
    line_with(succeed("explain", folder, "--unit", "s"), "final_mwh", "80 MWh", "74 MWh")
    assert "is 11.00 $/MWh" in succeed("explain", folder, "--bus", 1, "--hour", 2)
    assert "Audit passed" in succeed("audit", folder)
    for command in ("compare", "frontier"):
        done = pcm(command, folder)
        line_with(done.out + done.err, "final_mwh", "80 MWh", "74 MWh")


LINKS = "dc_line,from_bus,to_bus,limit_mw\n"
LINE = "line,from_bus,to_bus,reactance,limit_mw\na,1,2,1,"


def dc_mw(result):
    return {name: mw for name, (mw,) in column(result.dc_flows, "flow_mw", "dc_line").items()}


@EVERY_WAY
@pytest.mark.parametrize(
    ("tables", "least_mw"),
    [
        ({"lines": LINE + "500", "dc_lines": LINKS + "d,1,2,300"}, 0),
        ({"lines": LINE + "45", "dc_lines": LINKS + "d,2,1,300"}, 5),
        ({"lines": "", "dc_lines": LINKS + "d,1,2,300\ne,2,1,300\nf,1,2,"}, 50),
        (
            {
                "lines": "",
                "dc_lines": LINKS + "d,1,2,300\ne,2,1,300",
                "bids": bids("cheap,energy,,60,10", "costly,energy,,20,10"),
            },
            30,
        ),
    ],
    ids=["beside a line", "beside a full line", "in parallel", "between offers that tie"],
)
def test_dc_lines_carry_as_little_as_they_can(way, tables, least_mw):
    result = clear(two_buses([50], **tables), **way)
    assert (sum(map(abs, dc_mw(result).values())), result.summary.payment) == (least_mw, 500)


@EVERY_WAY
def test_a_loop_flow_fails_the_audit_and_no_rerun_keeps_it(way):
    files = two_buses([50], lines=LINE + "500", dc_lines=LINKS + "d,1,2,300")
    result = clear(files, **way)
    looping = replace(
        result,
        dc_flows=result.dc_flows.with_columns(flow_mw=-300.0),
        line_flows=result.line_flows.with_columns(flow_mw=350.0),
    )
    assert_findings(audit(inputs_of(files), looping), ("hour 1", "DC lines"))
    assert dc_mw(clear(files, Current(1, inputs_of(files), looping), **way)) == {"d": 0}


def tapped(**tables):
    """Two circuits of 40 MW, one of which runs through bus t."""
    files = {
        "buses": "bus\n1\n2\nt\n",
        "lines": "line,from_bus,to_bus,reactance,limit_mw\na,1,2,2,40\nb,1,t,1,40\nc,t,2,1,40\n",
        "contingencies": "contingency,line\ntap,b\ntap,c\n",
    }
    return two_buses(**files | tables)


@EVERY_WAY
@pytest.mark.parametrize("tables", [{}, {"load": joined(load(60, bus="2"), load(0, bus="t"))}])
def test_a_circuit_through_an_empty_bus_is_secured(way, tables):
    result = clear(tapped(**tables), **way | {"max_cost_rise": 0})
    assert (output(result)["cheap"], result.skipped_contingencies.height) == ([40], 0)
    assert [lmps(result, bus) for bus in "1t2"] == [[10], [20], [30]]


@pytest.mark.parametrize(
    "tables",
    [
        {"load": joined(load(59, bus="2"), load(1, bus="t"))},
        {
            "load": daily(
                "hour,bus,mw,participant", "1,2,60,a", "1,t,0.1,a", "1,t,0.2,b", "1,t,-0.3,c"
            )
        },
        {"units": "unit,bus,p_max_mw\ncheap,1,60\ncostly,2,100\nidle,t,5\n"},
        {"storage": STORAGE + "s,t,9,9,0,,"},
        {"demand_bids": daily("bus,mw,price", "t,5,1")},
        {"dc_lines": LINKS + "d,t,2,5"},
    ],
    ids=lambda tables: next(iter(tables)),
)
def test_a_contingency_that_cuts_off_anything_else_is_skipped(tables):
    result = clear(tapped(**tables), **BCM)
    assert output(result)["cheap"] == [60]
    assert result.skipped_contingencies["contingency", "cut_off_buses"].rows() == [("tap", ["t"])]


@pytest.mark.parametrize("kind", ["interface", "contingency"])
def test_a_dc_line_cannot_be_named_in_a_limit(kind):
    table = {"interface": "interfaces", "contingency": "contingencies"}[kind]
    files = two_buses(dc_lines=LINKS + "d,1,2,5", **{table: f"{kind},line\nk,a\nk,d\n"})
    said = f"{table}.csv row 3, line: d .*DC line.*{kind}"
    with pytest.raises(BadInput, match=said) as bad:
        read(files)
    assert len(bad.value.faults) == 1


@pytest.mark.parametrize(
    ("rows", "fraction", "depth"),
    [
        (["1,5,regulation_up,", "1,5,reserve,", "1,5,non_spinning,"], 0, 3),
        (["1,5,regulation_up,", "1,5,reserve,east"], 0.1, 3),
        (["1,5,regulation_up,", "1,5,reserve,east", "1,0,reserve,"], 0.1, None),
        (["1,5,regulation_up,", "1,5,reserve,east", "1,5,reserve,west"], 0, None),
        (
            ["1,5,regulation_up,", "1,5,reserve,", "1,5,regulation_down,", "2,5,non_spinning,"],
            0,
            None,
        ),
    ],
)
def test_check_says_when_shortage_prices_add_up_past_shed_load(tmp_path, rows, fraction, depth):
    settings = f"{SHED}reserve_shortage_price = 400\nreserve_fraction = {fraction}"
    needs = daily("hour,mw,product,zone", *rows)
    files = two_buses([50, 50], settings, buses="bus,zone\n1,east\n2,west\n", reserve=needs)
    done = pcm("check", write(tmp_path, files))
    said = re.compile(r"3 reserve requirements.* 1,200")
    assert done.code == 0
    plain = write(tmp_path / "plain", {k: v for k, v in files.items() if k != "reserve.csv"})
    assert bool(said.search(succeed("submit", plain, tmp_path / "reserve.csv"))) == bool(depth)
    assert (
        bool(said.search(done.out + done.err))
        == ("load_shed_price" in done.out + done.err)
        == bool(depth)
    )
