"""compare, explain, export and the report."""

import re
import zipfile

import polars as pl
import pytest

from tests.real_market import real_market
from tests.reports import cells, charts_of, drawn, in_a_browser, needs_browser, number, report_of
from tests.support import (
    bids,
    csv,
    example,
    line_with,
    load,
    market,
    pcm,
    sql,
    succeed,
    value,
    write,
)

NAMES = ["<b>x</b>", "=1+1", "[red]y</script>{{1}}"]

pytestmark = pytest.mark.xdist_group("analysis")


def test_compare_shows_the_saving_and_its_cost(tmp_path):
    folder = example("example-2-uncongested", tmp_path)
    out = succeed("compare", folder)
    assert re.search(r"Payment +2,535.00 +2,535.00 +2,535.00 +2,510.00 +2,040.00", out)
    assert line_with(out, "same rules", "$470.00 (18.73%)", "rises by $5.00 (0.25%)")
    # Unit 11 earns (25 - 20) x 95 + (7 - 2) x 5 today, and nothing above its bid under pcm.
    assert re.search(r"unit-11 +0.00 +-500.00 +0.00 +-475.00", out)
    savings = (
        "SELECT consumer_cost_below_practice, total_cost_above_practice FROM comparison_results"
    )
    assert sql(folder, savings + " WHERE payment = 2040") == [(495, 5)]
    assert sql(folder, "SELECT count(*), count_if(is_current) FROM runs") == [(4, 0)]


def test_compare_says_plainly_when_pcm_pays_more(tmp_path):
    # Reserve needs the costly unit on. At minimum output it sets the candidate price only.
    units = "unit,bus,p_max_mw,p_min_mw\ncheap,1,60,\ncostly,1,100,10\n"
    offers = bids("cheap,energy,,60,10", "costly,energy,,100,30", "costly,reserve,,20,0")
    out = succeed(
        "compare", write(tmp_path, market([50], "reserve_fraction = 0.1", units=units, bids=offers))
    )
    assert line_with(out, "$800.00 (114.29%) MORE", "rise in the payment", "$700.00 to $1,500.00")


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """Two revisions and a comparison of a congested market in which every id is hostile."""
    tmp_path = tmp_path_factory.mktemp("awkward")
    a, b, c = NAMES
    files = market(
        buses=f"bus,zone\n{a},{a}\n{b},{b}\n",
        lines=f"line,from_bus,to_bus,reactance,limit_mw\n{c},{a},{b},0.1,30\n",
        units=f"unit,bus,p_max_mw,fuel\n{a},{a},60,{a}\n{b},{b},100,{c}\n",
        bids=bids(f"{a},energy,,60,10", f"{b},energy,,100,30"),
        load=load(50, bus=b),
    )
    succeed("clear", folder := write(tmp_path / "m", files))
    succeed("clear", write(folder, {"load.csv": load(55, bus=b)}), "--method", "surrogate")
    succeed("compare", folder)
    return folder


def test_exports_keep_text_as_text(awkward, tmp_path):
    for format_ in ("csv", "parquet", "xlsx"):
        succeed("export", awkward, "--format", format_, "--out", tmp_path / format_)
    assert pl.read_parquet(tmp_path / "parquet" / "prices.parquet")["bus"].to_list() == NAMES[:2]
    assert pl.read_csv(tmp_path / "csv" / "prices.csv")["bus", "lmp"].rows() == [
        (NAMES[0], 10),
        ("'=1+1", 30),
    ]
    with zipfile.ZipFile(tmp_path / "xlsx") as workbook:
        assert not any(b"<f>" in workbook.read(part) for part in workbook.namelist())
    sheet = pl.read_excel((tmp_path / "xlsx").read_bytes(), sheet_name="prices")
    assert sheet["bus", "lmp"].rows() == [(NAMES[0], 10), ("=1+1", 30)]


def test_a_statement_holds_nobody_elses_data(tmp_path):
    succeed("clear", folder := write(tmp_path / "m", market([70])))
    succeed("export", folder, "--participant", "Bo Inc", "--out", tmp_path / "out")
    text = "".join(path.read_text() for path in (tmp_path / "out").iterdir())
    assert "300.00" in text and "costly" in text
    assert "Ann" not in text and "cheap" not in text
    succeed("export", folder, "--out", tmp_path / "all")
    assert pcm("export", folder, "--participant", "Bo Inc", "--out", tmp_path / "all").code == 2


def test_every_figure_in_the_report_equals_the_sql_behind_it(awkward):
    page = report_of(awkward)
    for name, text in (headlines := re.findall(r'<b id="(\w+)">\$(.*?)</b>', page)):
        assert number(text) == value(awkward, f"SELECT {name} FROM current_runs")
    assert len(headlines) == 3 and "Audit passed" in page
    totals = sql(
        awkward,
        "SELECT participant, total, energy, load_energy, congestion_rent "
        "FROM current_participant_totals",
    )
    assert totals
    assert {(who, *map(number, rest)) for who, *rest in cells(page, "statements")} == set(totals)
    uplift, *compared = cells(page, "comparison")[:-3]
    assert compared and uplift == ["Uplift", "daily", *["hourly"] * 4]
    assert number(compared[0][1]) == value(
        awkward, "SELECT practice_consumer_cost FROM current_runs"
    )
    for label, _, *texts in compared:
        name = (
            label.strip().lower().replace("start-up", "startup").replace(" ", "_").replace("-", "_")
        )
        stored = sql(
            awkward, f"SELECT {name} FROM comparison_results ORDER BY pricing DESC, mechanism"
        )
        assert [(number(text),) for text in texts] == stored
    assert cells(page, "lines") == [[NAMES[2], "line", "1", "30.00", "20.00", "600.00"]]
    changes = sql(awkward, "SELECT item, name, change FROM current_revision_changes")
    assert changes
    assert {(row[0], row[1], number(row[-1])) for row in cells(page, "changes")} == set(changes)
    charts = charts_of(page)
    assert charts["prices"]["data"][0]["z"] == [
        list(row) for row in sql(awkward, "SELECT lmp FROM current_prices")
    ]
    assert [trace["y"] for trace in charts["dispatch"]["data"]] == [[30], [25], [55]]


@needs_browser
@pytest.mark.slow
def test_the_report_draws_offline_with_no_errors_and_names_stay_text(awkward, tmp_path):
    body = in_a_browser(tmp_path, awkward)
    everyday = {"hourly", "zones", "prices", "dispatch", "commitment", "congestion"}
    assert drawn(body) == everyday | {"comparison", "lagrangian", "multipliers"}
    assert "<b>x</b>" not in re.sub(r'="[^"]*"', "", body)
    assert re.search(r'class="legendtext"[^>]*>&lt;b&gt;x&lt;/b&gt;<', body)


@needs_browser
@pytest.mark.slow
def test_the_report_of_a_real_market(tmp_path):
    folder = write(tmp_path / "m", real_market(0, hours=2))
    succeed("clear", folder, "--pricing", "dual")
    succeed("frontier", folder, "--pricing", "dual", "--caps", "0.01,0.1")
    body = in_a_browser(tmp_path, folder)
    assert drawn(body) >= {"storage", "buyers", "reserve-1", "reserve-2", "frontier"}
    assert 0 < body.index("SHORTAGE") < body.index('id="chart-hourly"')
    savings = sql(folder, "SELECT saving FROM frontier_results ORDER BY max_cost_rise")
    assert len(savings) == 2
    assert [(number(row[3]),) for row in cells(body, "frontier")[1:]] == savings
    assert ["L4", "4", "1-2"] in cells(body, "skipped")


@needs_browser
@pytest.mark.slow
def test_the_map_follows_its_slider_at_2000_buses(tmp_path):
    lines = [(f"L{n}", n // 2, n, 0.1, 30 if n == 2 else None) for n in range(2, 2001)]
    files = market(
        [20, 50],
        buses=csv("bus", *zip(range(1, 2001))),
        lines=csv("line,from_bus,to_bus,reactance,limit_mw", *lines),
        units="unit,bus,p_max_mw\ncheap,1,60\ncostly,2,100\n",
        load=load(20, 50, bus=2),
    )
    succeed("clear", folder := write(tmp_path / "m", files), "--mechanism", "bcm")
    slide = 'const s = document.getElementById("map-hour"); s.value = 1;'
    slide += 's.dispatchEvent(new Event("input"))'
    for then, colours, binding, lmp in (("", 2, 1, "30.00"), (slide, 1, 0, "10.00")):
        body = in_a_browser(tmp_path, folder, then)
        fills = re.findall(r'<circle cx="[\d.]+" cy="[\d.]+" r="[\d.]+" fill="(.*?)"', body)
        assert (len(fills), len(set(fills))) == (2000, colours)
        assert body.count('class="binding"') == binding and f"Bus 4: {lmp} $/MWh" in body
