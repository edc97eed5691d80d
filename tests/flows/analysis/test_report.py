"""What the report, `explain` and Prefect's artifact say of how a day came about."""

import re
from html import unescape

import pytest
from markdown_it import MarkdownIt

from pcm.analysis.differences import changed_hours
from pcm.analysis.limits import rent_by_limit
from pcm.report.artifact import message_artifact
from tests.pcm_core.test_fast_start import with_peaker
from tests.real_market import real_market
from tests.reports import cells, charts_of, in_a_browser, needs_browser, number, report_of
from tests.support import (
    bids,
    clear,
    daily,
    inputs_of,
    joined,
    line_with,
    load,
    market,
    pcm,
    seeds,
    sql,
    succeed,
    value,
    with_steam,
    write,
)

TODAY = 'uplift = "daily"\npricing = "dual"\nmax_cost_rise = "9%"\n'
DUAL = "--mechanism", "bcm", "--pricing", "dual"


def first_screen(page):
    return unescape(re.sub(r"<[^>]*>", "", page.partition("<body>")[2].partition("<nav")[0]))


def test_the_first_screen_and_how_the_saving_was_made(folder):
    succeed("clear", write(folder, with_steam(hourly_mw=(50, 65, 65, 40), settings=TODAY)))
    page = report_of(folder)
    top = first_screen(page)
    # The baseline's mean price is (90 x 10 + 130 x 30) / 220.
    for answer in ("10.00 $/MWh", "practice's 21.82", "$2,300.00", "rises by $100.00", "Nothing"):
        assert answer in top
    series = {trace["name"]: trace["y"] for trace in charts_of(page)["hourly"]["data"]}
    assert series == {"today's practice": [10, 30, 30, 10], "pcm": [10, 10, 10, 10]}
    assert cells(page, "recommitted") == [
        ["steam0", "1", "2-3", "30.00", "10.00", "20.00", "500.00"]
    ]
    assert cells(page, "changed-hours") == [
        [hour, "steam0", "30.00", "10.00", "-1,150.00"] for hour in "23"
    ]
    assert re.findall(r'<b id="(\w+)"', page) == ["payment", "bid_cost"]
    assert re.findall('href="#(.*?)"', page) == re.findall('<h2 id="(.*?)"', page)
    assert set(charts_of(page)) == {"hourly", "recommitted", "dispatch", "commitment"}

    steam, cheap = (succeed("explain", folder, "--unit", unit) for unit in ("steam0", "cheap"))
    assert line_with(steam, "on in hours 2-3", "10.00 $/MWh", "30.00")
    assert "turns it" not in line_with(cheap, "commitment", "LMP differs in hours 2-3")
    assert "profit of $0.00" in cheap and line_with(cheap, "baseline", "profit is $2,400.00")


@pytest.mark.slow
def test_what_needs_attention_is_on_the_first_screen(folder):
    succeed("clear", write(folder, market([50, 161], "load_shed_price = 900")), *DUAL)
    page = report_of(folder)
    assert "1 item" in first_screen(page)
    assert line_with(first_screen(page), "SHORTAGE", " 1 MWh", "load shed", "hour 2")
    assert [band["x0"] for band in charts_of(page)["hourly"]["layout"]["shapes"]] == [1.5]
    succeed("clear", write(folder, {"load.csv": load(50, 50)}), *DUAL)
    assert "replaces revision 1" in first_screen(report_of(folder))
    assert line_with(report_of(folder), "1 row of load", "bus 1", "hour 2", "161 MWh to 50 MWh")
    assert "no longer current" in first_screen(report_of(folder, "--run", 1))


@pytest.mark.slow
def test_a_report_says_when_its_day_has_moved_on(folder, cleared):
    succeed("status", write(folder, {"load.csv": load(999)}))
    assert "still to come" in first_screen(report_of(folder))
    assert pcm("clear", folder).code == 3
    assert "its rerun FAILED" in first_screen(report_of(folder))
    assert "(since mended)" in succeed("status", write(folder, {"load.csv": load(50)}))
    assert "Nothing" in first_screen(report_of(folder))


def test_a_saving_on_reserve_shows_the_price_that_moved(folder):
    # 10 MW are needed, and cheap has 9. Steam, for $25 at no load, spares costly's offer of 20.
    offers = (
        "cheap,reserve,,9,1",
        "costly,reserve,,9,20",
        "steam,reserve,,9,1",
        "steam,no_load,,,25",
    )
    units = "unit,bus,p_max_mw\ncheap,1,60\ncostly,1,100\nsteam,1,10\n"
    energy = "cheap,energy,,60,10", "costly,energy,,100,30", "steam,energy,,10,25"
    files = market([50], TODAY + "reserve_fraction = 0.2", units=units, bids=bids(*energy, *offers))
    succeed("clear", write(folder, files))
    assert cells(report_of(folder), "reserve-prices") == [["1", "reserve", "20.00", "1.00"]]
    assert re.search(r"reserve .* 20.000 +1.000", succeed("explain", folder, "--unit", "cheap"))


def with_a_cable(**tables):
    """Bus 2 needs 70 MW. The cable is full in hour 1, out in 2, derated in 3, and slack in 4."""
    return market(
        [0] * 4,
        buses="bus\n1\n2\n",
        dc_lines="dc_line,from_bus,to_bus,limit_mw\ncable,2,1,40\n",
        units="unit,bus,p_max_mw\ncheap,1,60\ncostly,2,100\n",
        load=load(70, 70, 70, 20, bus="2"),
        outages=daily("line,hour,derated_mw", "cable,2,", "cable,3,25"),
        **tables,
    )


def test_a_dc_line_is_named_as_the_cause_of_a_price(folder):
    succeed("clear", write(folder, with_a_cable()), *DUAL)
    said = [succeed("explain", folder, "--bus", 2, "--hour", hour) for hour in (1, 2, 3, 4)]
    states = "full, at 40 MW", "out of service", "derated and full, at 25 MW"
    for text, state in zip(said, states):
        assert line_with(text, f"cable is {state}", "differ by 20.00")
    assert "cable" not in said[3]
    assert cells(report_of(folder), "lines") == [
        ["cable", "DC line", "1", "40.00", "-20.00", "800.00"],
        ["cable", "DC line, derated and full", "3", "25.00", "-20.00", "500.00"],
        ["cable", "DC line, out of service", "2", "0.00", "-20.00", "0.00"],
    ]


def test_a_dc_line_beside_an_ac_line_is_named_too(folder):
    lines = "line,from_bus,to_bus,reactance,limit_mw\nwire,1,2,0.1,5\n"
    succeed("clear", write(folder, with_a_cable(lines=lines)), *DUAL)
    said = succeed("explain", folder, "--bus", 2, "--hour", 1)
    assert "line wire is at its limit" in said and "DC line cable is full" in said


@pytest.mark.slow
def test_limits_that_only_the_pricing_run_reaches_have_their_rent(folder):
    """The real flow is 90 MW. With no minimum output for `ct`, it would be 95 MW."""
    files = with_peaker([110]) | {"buses.csv": "bus\n1\n2\n", "load.csv": load(110, bus="2")}
    files["units.csv"] = files["units.csv"].replace("ct,1", "ct,2")
    fast = "--mechanism", "bcm", "--pricing", "fast_start"
    line = {"lines.csv": "line,from_bus,to_bus,reactance,limit_mw\ntie,1,2,0.1,95\n"}
    succeed("clear", write(folder, files | line), *fast)
    assert sql(folder, "SELECT flow_mw, rent FROM current_binding_lines") == [(90, 90 * 30)]
    assert re.search("Line tie [a-z ]* limit in the pricing run", page := report_of(folder))
    assert cells(page, "pricing-run") == [["ct", "2", "1", "20.00", "15.00"]]

    cable = {"dc_lines.csv": "dc_line,from_bus,to_bus,limit_mw\ncable,1,2,95\n"}
    succeed("clear", other := write(folder.with_name("dc"), files | cable), *fast)
    assert cells(report_of(other), "lines") == [
        ["cable", "DC line, full in the pricing run", "1", "95.00", "30.00", "2,700.00"]
    ]
    said = succeed("explain", other, "--bus", 2, "--hour", 1)
    assert line_with(said, "cable", "full in the pricing run", "95 MW", "differ by 30.00")


def test_a_dc_line_that_only_the_real_dispatch_fills_is_listed(folder):
    cable = "dc_line,from_bus,to_bus,limit_mw\ncable,2,1,20\n"
    files = with_peaker([110]) | {"buses.csv": "bus\n1\n2\n", "dc_lines.csv": cable}
    files["units.csv"] = files["units.csv"].replace("ct,1", "ct,2")
    succeed("clear", write(folder, files), "--mechanism", "bcm", "--pricing", "fast_start")
    assert cells(report_of(folder), "lines") == [["cable", "DC line", "1", "20.00", "0.00", "0.00"]]


def test_rent_that_no_limit_collects_has_a_line_of_its_own(folder):
    # The shift sends 10 MW round the loop and against the full line, so 60 MW cross at $20.
    lines = "line,from_bus,to_bus,reactance,limit_mw,phase_shift_deg\n"
    lines += "a,1,2,0.1,25,\nb,1,2,0.1,,-0.572957795\n"
    files = market(
        buses="bus\n1\n2\n",
        lines=lines,
        units="unit,bus,p_max_mw\ncheap,1,100\ncostly,2,100\n",
        bids=bids("cheap,energy,,100,10", "costly,energy,,100,30"),
        load=load(90, bus="2"),
    )
    succeed("clear", write(folder, files), *DUAL)
    rows = [(row[0], number(row[-1])) for row in cells(report_of(folder), "lines")]
    assert rows == [("a", 25 * 40), ("the rest", 60 * 20 - 25 * 40)]


def test_a_cent_of_rounding_is_no_binding_limit(folder):
    files = market(
        buses="bus\n1\n2\n",
        lines="line,from_bus,to_bus,reactance\na,1,2,0.1\n",
        load=joined(load(1.0004), load(1.0004, bus="2")),
    )
    succeed("clear", write(folder, files), *DUAL)
    assert value(folder, "SELECT congestion_rent FROM runs") != 0
    page = report_of(folder)
    assert "No line reaches" in page and '<table id="lines">' not in page


@seeds(2, 20)
def test_on_random_markets_the_limits_explain_the_rent_and_the_hours_the_prices(seed):
    files = real_market(seed, hours=3)
    inputs, result = inputs_of(files), clear(files, pricing="dual", gap=0.02)
    rest = rent_by_limit(inputs, result).filter(name="the rest", kind="rounding")
    assert abs(rest["rent"].sum()) < 0.5
    moved = result.prices.join(result.baseline.prices, on=["hour", "bus"])
    hours = moved.filter((moved["lmp"] - moved["lmp_right"]).abs() > 0.01)["hour"]
    assert set(hours) <= set(changed_hours(inputs, result, result.baseline)["hour"])


@needs_browser
@pytest.mark.slow
def test_the_map_shows_outages(tmp_path, folder):
    succeed("clear", write(folder, with_a_cable()), *DUAL)
    for hour, kind, text in ((2, "out", "out of service"), (3, "derated", "derated to 25 MW")):
        slide = f'const s = document.getElementById("map-hour"); s.value = {hour}; s.oninput()'
        body = in_a_browser(tmp_path, folder, slide)
        assert f'class="{kind}"' in body and f"<li>DC line cable is {text}</li>" in body


@needs_browser
@pytest.mark.slow
def test_nothing_is_wider_than_a_narrow_window_or_the_paper(tmp_path, folder):
    succeed("clear", write(folder, real_market(0, hours=2)), *DUAL)
    measure = """
        const page = document.documentElement, boxes = document.querySelectorAll(".scroll");
        const spare = Math.min(...[page, ...boxes].map((box) => box.clientWidth - box.scrollWidth));
        dispatchEvent(new Event("beforeprint"));
        const widths = [...document.querySelectorAll(".chart")].map((chart) => chart.layout.width);
        document.body.dataset.measured = [spare, Math.max(...widths)]"""
    assert 'data-measured="0,680"' in in_a_browser(tmp_path, folder, measure, width=500)


@pytest.mark.parametrize(
    "text",
    [
        "<b>x</b> <img src=x> &amp; **a** _b_ ~~c~~ `d` [e](f) ![g](h) \\* | i |",
        "# a",
        "1. a",
        "- a",
        "+ a",
        "---",
        "> a",
        "```",
        "<http://a.test>",
    ],
)
def test_users_text_stays_text_in_an_artifact(text):
    html = MarkdownIt().enable(["table", "strikethrough"]).render(message_artifact(text, text))
    assert re.findall(r"<(\w+)", html) == ["h3", "ul", "li"]
    assert unescape(re.search("<li>(.*)</li>", html)[1]).replace("\u2060", "") == text


def test_an_address_in_an_artifact_is_no_link():
    markdown = message_artifact("m", "www.a.test http://a.test a@b.test")
    assert not re.search(r"www\.|://|\w@", markdown)
