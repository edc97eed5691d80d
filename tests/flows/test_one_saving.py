"""One saving wherever it is shown, caps as they are typed, and the API's errors."""

import re
from decimal import Decimal
from html import unescape
from pathlib import Path

import pytest

from pcm import api
from pcm.analysis.comparison import load_comparison
from pcm.analysis.study import InThisProcess, Study
from pcm.cli import terminal
from pcm.report.wording import proof
from pcm.request import Request
from pcm_core.solver.budget import Budget
from tests.reports import cells, report_of
from tests.support import (
    DATA,
    daily,
    days_of,
    joined,
    line_with,
    load,
    pcm,
    read,
    sql,
    succeed,
    value,
    with_steam,
    write,
)

TODAY = 'uplift = "daily"\npricing = "dual"\n'
# At 30 the mill takes nothing, and $60 goes unserved. At 10 it takes its 3 MW.
# Payment: 65 x 30 = 1950, and then 68 x 10 + 150 = 830. Bid cost: 750, and then 830.
WITH_A_BUYER = with_steam(settings=TODAY, demand_bids=daily("bus,mw,price", "1,3,20"))
SAVING, PAYMENTS = "$1,180.00 (58.71%)", "from $1,950.00 to $830.00"
RISE = "rises by $20.00 (2.67% of the baseline's bid cost"


def test_every_command_and_view_shows_the_same_saving(folder, monkeypatch):
    monkeypatch.setattr(terminal, "_LOG_SECONDS", 0)
    done = pcm("clear", write(folder, WITH_A_BUYER), "--max-cost-rise", "3%")
    verdict = re.search("pcm with dual.*", succeed("compare", folder, "--max-cost-rise", "3%"))[0]
    for text in (done.out, verdict):
        assert SAVING in text and PAYMENTS in text and RISE in text
    assert done.err.splitlines()[-1].endswith("with a cap of 3%: saving $1,180 (58.71%)")
    assert not re.search("relaxation|splicing|closing|commitment", done.err)
    row = ["3%", "830.00", "830.00", "1,180.00", "58.71%", "20.00", "2.67%"]
    lines = [line.split() for line in succeed("frontier", folder, "--caps", "3%").splitlines()]
    assert lines[3] == ["today's", "practice", "1,950.00", "2,010.00"] and lines[4][:-1] == row

    page = unescape(report_of(folder))
    assert 'id="saving">$1,180.00</span> <small>(58.71%)' in page
    assert page.count(PAYMENTS) == page.count(RISE) == 2 and cells(page, "frontier")[1][:-1] == row
    compared = """(SELECT consumer_cost_below_practice AS saving,
        total_cost_above_practice AS cost_rise FROM comparison_results
        WHERE mechanism = 'pcm' AND pricing = 'dual')"""
    for view in ("current_savings", "frontier_results", compared):
        assert sql(folder, f"SELECT saving, cost_rise FROM {view}") == [(1180, 20)]
    query = "SELECT baseline_payment, payment, saving_share, cost_rise_share FROM current_savings"
    assert sql(folder, query) == [(1950, 830, 1180 / 2010, 20 / 750)]
    summary = api.clear(read(WITH_A_BUYER)).summary
    assert (summary.saving, summary.cost_rise) == (1180, 20)


@pytest.mark.parametrize("gap", [None, 0.68])
def test_a_wide_gap_vouches_for_nothing(gap):
    run = {"mechanism": "pcm", "status": "feasible", "gap": gap, "hit_time_limit": False}
    said = proof(run | {"unserved_value": 0, "shortage_cost": 0})
    assert line_with(said, "feasible", "may exist") and "within" not in said
    assert ("68%" in said) == bool(gap)


@pytest.mark.slow
def test_a_frontier_that_was_cut_short_says_so_everywhere(folder, monkeypatch):
    assert "short" not in succeed("frontier", write(folder, with_steam()))
    monkeypatch.setattr(Budget, "report", lambda self, *_, **__: self.cut_short.set())
    assert "cut this frontier short" in succeed("frontier", folder)
    assert "cut this frontier short" in report_of(folder)
    assert value(folder, "SELECT count_if(hit_time_limit) FROM frontier_results") == 4
    with pytest.warns(UserWarning, match="cut this frontier short"):
        api.frontier(read(with_steam()))


@pytest.mark.parametrize(("typed", "cap"), [("1%", 0.01), ("0.7 %", 0.007), (".07%", 0.0007)])
@pytest.mark.slow
def test_a_cap_may_be_a_percentage(folder, typed, cap):
    succeed("clear", write(folder, with_steam(settings=f'max_cost_rise = "{typed}"')))
    assert "nothing was solved" in succeed("clear", folder, "--max-cost-rise", typed)
    assert "nothing was solved" in succeed("clear", folder, "--max-cost-rise", cap)
    assert value(folder, "SELECT max_cost_rise FROM runs") == cap
    market = read(with_steam())
    assert api.make_market(market, max_cost_rise=typed).settings.max_cost_rise == cap
    assert api.clear(market, max_cost_rise=typed).summary.max_cost_rise == cap
    assert list(api.frontier(market, caps=[typed, cap])) == [cap]


@pytest.mark.parametrize(
    ("setting", "message"),
    [("1%", 'is text: max_cost_rise = "1%"'), ('"-1%"', "row 3, max_cost_rise"), ('"%"', "row 3")],
)
def test_a_cap_that_cannot_be_read(folder, setting, message):
    done = pcm("check", write(folder, with_steam(settings=f"max_cost_rise = {setting}")))
    assert done.code == 2 and message in done.err


def test_a_cap_of_one_or_more_draws_a_warning(folder):
    assert line_with(pcm("clear", folder, "--max-cost-rise", 2).err, "Warning", "200%", "0.02")
    assert pcm("frontier", folder, "--caps", "0.99,2").err.count("Warning") == 1
    market = read(with_steam())
    for call, given in (
        (api.clear, {"max_cost_rise": 2}),
        (api.make_market, {"max_cost_rise": 2}),
        (api.frontier, {"caps": [2]}),
    ):
        with pytest.warns(UserWarning, match="200%.*0.02") as warned:
            call(market, **given)
        assert warned[0].filename == __file__
    assert "100%" in pcm("check", write(folder, with_steam(settings="max_cost_rise = 1"))).err


@pytest.mark.parametrize(
    ("call", "given", "message"),
    [
        (api.clear, {"time_limit": -1}, "time_limit: -1 must be"),
        (api.clear, {"max_cost_rize": 1}, "max_cost_rize: .*mean max_cost_rise"),
        (api.clear, {"uplift": "daily"}, "uplift: .*setting.*make_market"),
        (api.clear, {"method": "surrogate", "pricing": "dual"}, "method: surrogate needs"),
        (api.compare, {"solver": "none"}, "solver: "),
        (api.frontier, {"caps": 0.01}, "caps: needs a list"),
        (api.frontier, {"caps": ["x"]}, "caps: needs a list"),
        (api.make_market, {"load": "load.csv"}, "load: is a path"),
    ],
)
def test_python_names_a_wrong_argument_in_its_own_terms(call, given, message):
    with pytest.raises(api.BadInput) as raised:
        call(read(with_steam()), **given)
    assert re.match(message, str(raised.value)) and "--" not in str(raised.value)


@pytest.mark.parametrize("call", [api.clear, api.compare, api.frontier, api.make_market])
@pytest.mark.parametrize("path", ["data/real", Path("data/real")])
def test_python_says_what_to_do_with_a_path(call, path):
    with pytest.raises(api.BadInput, match=r"is a path.*pcm.read_market\('data/real'\)"):
        call(path)


@pytest.mark.parametrize(
    ("call", "name", "given"),
    [
        (api.frontier, "max_cost_rise", "1%"),
        (api.frontier, "mechanism", "bcm"),
        (api.compare, "mechanism", "pcm"),
    ],
)
def test_python_refuses_an_option_that_it_sets_itself(call, name, given):
    with pytest.raises(api.BadInput) as refused:
        call(read(with_steam()), **{name: given})
    assert [fault.file for fault in refused.value.faults] == [name]


def test_compare_takes_one_rule_as_text():
    assert list(api.compare(read(with_steam()), pricing="dual")) == [
        ("bcm", "dual"),
        ("pcm", "dual"),
    ]


@pytest.mark.slow
def test_a_comparison_holds_no_rise_against_a_cap_on_another_baseline(folder):
    """On day 2 pcm must keep steam on, which bcm never started."""
    files, _ = days_of(with_steam(settings=TODAY + "max_cost_rise = 0.1"), 2)
    files["load.csv"] = joined(load(65), load(20, day="2026-07-15"))
    files["units.csv"] = "unit,bus,p_max_mw,p_min_mw,min_up_h\ncheap,1,60,,\ncostly,1,100,,\n"
    files["units.csv"] += "steam0,1,10,10,40\n"
    study = Study(Request(folder=write(folder, files)), False, print)
    study.run(InThisProcess())
    with study.store.read() as session:
        *_, dual, cap = load_comparison(session, study.comparison_id, study.rules).verdicts()
    assert line_with(dual, "rises by $200.00 (21.05%).", "better off on 1 of 2", "worse on 1")
    assert line_with(cap, "cap of 10%", "own baseline", "can rise by more")


def test_python_names_the_time_limit_in_its_own_terms():
    with pytest.raises(api.OutOfTime, match="Raise time_limit"):
        api.clear(api.read_market(DATA / "rts24"), time_limit=Decimal("0.001"))
