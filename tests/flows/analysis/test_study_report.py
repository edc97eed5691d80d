"""A study under named price rules: its progress, its totals and its report."""

import re
from datetime import timedelta

import pytest

from pcm import api
from pcm.analysis.pace import Pace
from pcm.analysis.study import InThisProcess, Study
from pcm.report.study_page import write_study_report
from pcm.request import Request
from tests.pcm_core.test_fast_start import with_two_steam_units
from tests.reports import cells, charts_of, drawn, needs_browser, page_in_a_browser, report_of
from tests.support import (
    DAY,
    bids,
    days_of,
    joined,
    line_with,
    load,
    market,
    pcm,
    read,
    sql,
    succeed,
    write,
)

pytestmark = pytest.mark.xdist_group("study report")
NAME = "<b>x</b>"


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    """bcm pays 30 for 65 MW and then for 66, and pcm 10. The third day cannot be cleared."""
    files, _ = days_of(with_two_steam_units(), 3)
    files = {name: text.replace("cheap", NAME) for name, text in files.items()}
    files["load.csv"] = joined(
        *(load(mw, day=DAY + timedelta(n)) for n, mw in enumerate([65, 66, 999]))
    )
    folder, said = write(tmp_path_factory.mktemp("study") / "m", files), []
    study = Study(Request(folder=folder), False, said.append, ["dual", "fast_start"])
    study.run(InThisProcess())
    write_study_report(study, out := folder.with_name("study.html"))
    return folder, said, out.read_text()


@pytest.mark.slow
def test_the_report_has_the_ranges_figures(studied):
    folder, _, page = studied
    today, dual, fast = 131 * 30, 1310 + 2 * 150, 1310 + 2 * 180
    assert re.findall(r'id="saving-\d">(.*?)<', page) == [
        f"${today - dual:,}.00",
        f"${today - fast:,}.00",
    ]
    # Each day's least cost is 600 and then 25 a MW up to the minimum of 10, or 30 from `costly`.
    assert "rises by $80.00 (5.23%)" in page
    assert [row[:7] for row in cells(page, "days-2")] == [
        ["2026-07-14", "1,950.00", "830.00", "1,120.00", "57.44%", "80.00", "10.67%"],
        ["2026-07-15", "1,980.00", "840.00", "1,140.00", "57.58%", "60.00", "7.69%"],
    ]
    assert [row[1] for row in cells(page, "uplift")] == ["0.00", "300.00", "0.00", "360.00"]
    assert cells(page, "gains")[0] == [NAME, "-2,400.00", "-2,400.00"]
    curves = {line["name"]: line["y"] for line in charts_of(page)["duration"]["data"]}
    assert (curves["bcm fast_start"], curves["pcm fast_start"]) == ([30, 30], [10, 10])
    assert line_with(cells(page, "warnings")[0][2], "3%", "max_cost_rise")
    assert {row[0] for row in cells(page, "failed")} == {"2026-07-16"}
    by_rule = """SELECT sum(consumer_cost_below_practice) FROM comparison_results
        WHERE mechanism = 'pcm' GROUP BY pricing ORDER BY pricing"""
    assert sql(folder, by_rule) == [(today - dual,), (today - fast,)]


@needs_browser
@pytest.mark.slow
def test_it_draws_offline_and_names_stay_text(studied, tmp_path):
    body = page_in_a_browser(tmp_path, studied[2])
    assert drawn(body) == {"days-1", "days-2", "comparison", "duration", "uplift", "losers"}
    assert NAME not in re.sub(r'="[^"]*"', "", body)


def test_each_run_says_how_far_the_study_has_got(studied):
    _, said, _ = studied
    assert [int(re.match(r"\[(\d+) of 12", text)[1]) for text in said] == list(range(1, 13))
    assert re.match(r"\[5 of 12, about \d+ s left\] 2026-07-15 bcm dual: solved", said[4])


def test_the_slowest_variant_sets_the_time_left_and_stored_runs_set_no_pace():
    now = [0]
    pace = Pace(["quick", "slow"], 12, lambda: now[0])
    pace.count("slow", solved=False)
    pace.start()
    for _ in range(5):
        pace.count("quick", solved=True)
    assert str(pace) == "6 of 24"
    now[0] = 400
    pace.count("slow", solved=True)
    assert str(pace) == "7 of 24, about 1 h 7 min left"


def test_only_the_rules_that_are_named_run(folder):
    out = succeed("compare", folder, "--pricing", "fast_start", "--out", folder / "new" / "s.html")
    assert sql(folder, "SELECT DISTINCT pricing FROM runs") == [("fast_start",)]
    assert re.search(r"bcm fast_start +pcm fast_start\n", out)
    (warning, *_) = cells((folder / "new" / "s.html").read_text(), "warnings")
    assert "no unit is fast_start" in warning[2]


def test_the_report_tells_the_mechanisms_part_from_the_uplifts(folder):
    """Hourly uplift pays `cheap`'s no-load of 100 under both mechanisms, and netting does not."""
    offers = "cheap,energy,,60,10", "cheap,no_load,,,100", "costly,energy,,100,30"
    write(folder, market([70], bids=bids(*offers, "cheap,self_schedule,,1")))
    succeed("compare", folder, "--pricing", "dual", "--out", out := folder / "s.html")
    page = out.read_text()
    assert 'id="saving-1">-$100.00<' in page and "under the same rules: $0.00 (0.00%)" in page
    assert "pays uplift by the hour" in page and "had no cap" in page


@pytest.mark.slow
def test_a_runs_report_shows_the_comparison_of_its_own_rule(folder):
    for rules in ("dual", "fast_start,candidate"):
        out = succeed("compare", folder, "--pricing", rules)
    assert line_with(out, "pcm with candidate", "No saving", "same rules")
    assert "pcm with dual pricing." in report_of(folder, "--run", 2)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--pricing", "dual,faststart"], "Did you mean fast_start?"),
        (["--pricing", ""], "'' is not a price rule"),
        (["--out", "/"], "is a folder"),
        (["--out", "market.duckdb"], "is the store"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(folder, monkeypatch, flags, cause):
    monkeypatch.chdir(folder)
    done = pcm("compare", folder, *flags)
    assert done.code == 2 and cause in done.err
    assert not (folder / "market.duckdb").exists()


def test_a_notebook_names_its_rules():
    steam = read(with_two_steam_units())
    results = api.compare(steam, pricing=["fast_start"])
    assert {pair: own.summary.payment for pair, own in results.items()} == {
        ("bcm", "fast_start"): 1950,
        ("pcm", "fast_start"): 830,
    }
    with pytest.raises(api.BadInput, match=r"^pricing: 'fast'"):
        api.compare(steam, pricing=["fast"])


def test_check_says_when_the_rule_has_no_unit_to_act_on(folder):
    write(folder, {"market.toml": 'timezone = "UTC"\nhours = 1\npricing = "fast_start"'})
    assert line_with(pcm("check", folder).err, "fast_start", "no unit", "units.csv")
