"""The default rules, and a bill above today's practice wherever it is shown."""

import json
from html import unescape

import pytest

from pcm import api
from pcm.cli import terminal
from pcm.pipeline import Pipeline
from pcm.request import Request
from tests.reports import cells, report_of
from tests.support import (
    DATA,
    bids,
    line_with,
    market,
    pcm,
    read,
    sql,
    succeed,
    value,
    with_steam,
    write,
)

# The paper's rules pay no-load on top of a profit: 140 x 28 + 500, where today pays 140 x 28.
OFFERS = bids("cheap,energy,,60,10", "cheap,no_load,,,500", "costly,energy,,100,28")
ABOVE = market([140], bids=OFFERS)
MORE = "$500.00 (12.76%) MORE"


def rules_of(market):
    return market.settings.pricing, market.settings.uplift, market.settings.max_cost_rise


def test_a_market_with_no_settings_has_todays_rules_and_a_cap(folder):
    said = succeed("clear", write(folder, market([140], papers=False, bids=OFFERS)))
    query = "SELECT pricing, uplift, max_cost_rise, payment, practice_consumer_cost FROM runs"
    assert sql(folder, query) == [("dual", "daily", 0.001, 3920, 3920)]
    assert said.count("A larger cap") == 1 and "same rules" not in said
    assert not value(folder, "SELECT count(*) FROM practice_runs")


def test_settings_that_are_left_out_follow_the_others():
    plain, papers = read(market(papers=False)), read(market())
    assert rules_of(api.make_market(plain, make_whole=False)) == ("dual", "hourly", 0.001)
    assert rules_of(api.make_market(papers, price_cap=900)) == ("candidate", "hourly", None)
    unset = dict.fromkeys(("pricing", "uplift", "max_cost_rise"))
    assert rules_of(api.make_market(papers, **unset)) == rules_of(plain)


@pytest.mark.parametrize("name", ["example-1", "example-2", "example-2-uncongested", "rts24"])
def test_the_papers_examples_state_its_rules(name):
    assert rules_of(api.read_market(DATA / name)) == ("candidate", "hourly", None)


def test_none_lifts_the_cap(folder):
    files = with_steam(papers=False)
    assert "A larger cap" in succeed("clear", write(folder, files))
    said = succeed("clear", folder, "--max-cost-rise", "None")
    assert "no cap" in said and "A larger cap" not in said
    assert sql(folder, "SELECT max_cost_rise, payment FROM runs ORDER BY run_id") == [
        (0.001, 1950),
        (None, 800),
    ]
    assert api.clear(read(files), max_cost_rise="none").summary.payment == 800
    assert api.clear(read(files), max_cost_rise=None).summary.payment == 1950


def test_a_bill_above_todays_practice_is_said_first_everywhere(folder, monkeypatch):
    monkeypatch.setattr(terminal, "_LOG_SECONDS", 0)
    done = pcm("clear", write(folder, ABOVE))
    lines = done.out.splitlines()
    assert "today's practice" in lines[1] and MORE in lines[1]
    assert line_with(done.out, "Who gains", "Ann Ltd $500.00")
    assert "$" not in line_with(done.out, "No saving", "same rules")
    assert done.err.splitlines()[-1].endswith("$500 (12.76%) above today's practice")
    assert line_with(succeed("status", folder).splitlines()[0], "2026-07-14", "$500.00 more")
    assert json.loads(succeed("status", folder, "--format", "json"))["above_practice"]
    first, *_ = succeed("frontier", folder, "--caps", "1%").splitlines()
    assert line_with(first, "Warning", "$500.00 more")
    for view in ("current_savings", "frontier_results"):
        query = f"SELECT saving, baseline_saving, practice_consumer_cost FROM {view}"
        assert sql(folder, query) == [(-500, 0, 3920)]
    summary = api.clear(read(ABOVE)).summary
    assert (summary.saving, summary.baseline_saving) == (-500, 0)

    page = unescape(report_of(folder))
    assert 'id="saving">-$500.00' in page and "Generators pay for the saving" not in page
    assert "1 item</p>" in page and line_with(page, "Warning", "$500.00 more")
    assert cells(page, "who-pays-participant") == [["Ann Ltd", "580.00", "1,080.00", "500.00"]]


@pytest.mark.parametrize("rules", ["dual,candidate", "candidate"])
def test_compare_shows_load_losing_what_it_says_that_consumers_lose(folder, rules):
    said = succeed("compare", write(folder, ABOVE), "--pricing", rules, "--out", folder / "s.html")
    lines, count = said.splitlines(), len(rules.split(","))
    assert MORE in lines[0]
    rows = {line.split()[0]: line.split()[1:] for line in lines if line}
    assert rows["Uplift"] == ["daily", *["hourly"] * 2 * count]
    assert rows["Payment"] == ["3,920.00", *["4,420.00"] * 2 * count]
    assert rows["load"] == ["-500.00"] * count + ["0.00"] * count
    assert "pcm candidate vs bcm candidate, hourly uplift" in said and "Bo Inc" not in said
    query = "SELECT DISTINCT consumer_cost_below_practice FROM comparison_results"
    assert sql(folder, query) == [(-500,)]
    assert '<table id="above-practice">' in (folder / "s.html").read_text()


def test_todays_practice_makes_units_whole_although_the_run_does_not():
    result = api.clear(api.read_market(DATA / "example-1"))
    assert (result.summary.payment, result.summary.practice_consumer_cost) == (1025, 6225)
    assert (result.practice.summary.pricing, result.practice.summary.uplift) == ("dual", "daily")


def test_a_day_that_the_service_turns_from_bcm_to_pcm_has_the_markets_cap(folder):
    succeed("clear", write(folder, with_steam(papers=False)), "--mechanism", "bcm")
    write(folder, with_steam(hourly_mw=[66], papers=False))
    Pipeline(Request(folder=folder, flags={"mechanism": "pcm"})).clear_pending(lambda: None)
    assert sql(folder, "SELECT mechanism, max_cost_rise FROM current_runs") == [("pcm", 0.001)]
