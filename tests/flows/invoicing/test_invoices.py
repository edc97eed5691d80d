"""What an invoice covers, against amounts worked out by hand."""

import random
from datetime import date, timedelta
from itertools import pairwise

import pytest

from pcm.store.database import Store
from pcm.store.day_states import spans
from tests.flows.invoicing.books import (
    D1,
    D2,
    D3,
    D4,
    D5,
    LOAD,
    amount,
    correct,
    last_issue,
    lines_of,
    page_of,
    rows_of,
    text_of,
    town,
)
from tests.flows.store.test_upgrade import RELEASES, run_release
from tests.support import (
    bids,
    csv,
    joined,
    line_with,
    market,
    pcm,
    random_market,
    sql,
    succeed,
    value,
    write,
)


def test_final_days_are_invoiced_once_and_the_rest_are_named(week):
    done = pcm("invoice", week, "--to", D5)
    assert last_issue(week) == {"Ann Ltd": 500 + 1800, "Bo Inc": 300, "Town": -500 - 2100}
    assert line_with(done.err, f"{D3} (no run)", f"{D4} (not final)", f"{D5} (no run)")
    page = page_of(week, "Town")
    assert text_of(page, "owed") == "Town owes the market $2,600.00"
    assert text_of(page, "not-here") == f"Not final (no run) {D3}, {D5} Not final {D4}"
    assert rows_of(page, "days") == [
        (str(D1), "1", "Energy taken", "50.000", "-500.00"),
        (str(D2), "1", "Energy taken", "70.000", "-2,100.00"),
        ("Invoice total", "-2,600.00"),
    ]
    page = page_of(week, "Bo Inc")
    assert text_of(page, "owed") == "The market owes Bo Inc $300.00"
    assert f"no charges {D1}" in text_of(page, "not-here")
    assert not any(word in page for word in ("Ann", "Town", "cheap", "1,800", "2,100"))

    before = Store(week / "market.duckdb").stamp
    assert "Nothing to invoice" in succeed("invoice", week, "--to", D5)
    assert Store(week / "market.duckdb").stamp == before


def test_corrections_after_an_invoice_each_have_lines_of_their_own(week):
    correct(week, D1, 55)  # before its first invoice, so there is no difference to show
    succeed("invoice", week, "--to", D2)
    assert lines_of(week, "Ann Ltd") == [(D1, 2, None, 550), (D2, 1, None, 1800)]

    correct(week, D1, 65, why="Ann Ltd's meter")  # which brings Bo in
    correct(week, D1, 62)
    correct(week, D2, 59)  # which takes Bo out, and is after --to
    succeed("invoice", week, "--to", D1)
    assert lines_of(week, "Bo Inc") == [(D1, 3, 2, 150), (D1, 4, 3, -90), (D2, 2, 1, -300)]
    assert last_issue(week) == {"Ann Ltd": 1250 - 1210, "Bo Inc": -240, "Town": -1310 + 1510}
    page = page_of(week, "Bo Inc")
    assert rows_of(page, "corrections")[1] == (str(D1), "3 to 4", "Energy sold", "-3.000", "-90.00")
    assert "Ann" not in page and "meter" not in page
    assert value(week, "SELECT bool_and(is_correction) FROM invoice_lines WHERE invoice_id > 3")
    assert "Nothing to invoice" in succeed("invoice", week, "--to", D2)


@pytest.mark.slow
def test_a_correction_counts_once_it_is_approved(tmp_path):
    folder = write(tmp_path / "m", town({D1: 50}, "approval = true"))
    for command in ("clear", "approve", "finalize"):
        succeed(command, folder)
    correct(folder, D1, 51)
    done = pcm("invoice", folder, "--to", D1)
    assert line_with(done.err, "correction", D1, "not released")
    assert lines_of(folder, "Ann Ltd") == [(D1, 1, None, 500)]
    correct(folder, D1, 53)  # so the one before is never released
    succeed("approve", folder)
    succeed("invoice", folder, "--to", D1)
    assert lines_of(folder, "Ann Ltd") == [(D1, 3, 1, 30)]


@pytest.mark.slow
def test_a_day_closed_by_force_waits_for_the_release_of_its_final_run(tmp_path):
    folder = write(tmp_path / "m", town({D1: 50}, "approval = true"))
    succeed("clear", folder)
    succeed("approve", folder)
    succeed("clear", write(folder, town({D1: 40}, "approval = true")))
    succeed("finalize", folder, "--force")
    done = pcm("invoice", folder, "--to", D1)
    assert line_with(done.err, D1, "not released") and sql(folder, "FROM invoices") == []
    succeed("approve", folder)
    succeed("invoice", folder, "--to", D1)
    assert lines_of(folder, "Ann Ltd") == [(D1, 2, None, 400)]


@pytest.mark.slow
def test_a_final_run_whose_release_ended_before_the_day_closed_waits_too(tmp_path):
    folder = tmp_path / "m"
    for mw in (50, 40):
        succeed("clear", write(folder, town({D1: mw}, "approval = true")))
        succeed("approve", folder)
    succeed("clear", write(folder, town({D1: 50}, "approval = true")))
    succeed("finalize", folder, "--force")
    done = pcm("invoice", folder, "--to", D1)
    assert done.code == 0 and line_with(done.err, D1, "not released")
    ann = "--participant", "Ann Ltd", "--from", D1, "--out", tmp_path / "ann"
    done = pcm("export", folder, *ann)
    assert line_with(done.out + done.err, D1, "not final")
    succeed("approve", folder)
    succeed("invoice", folder, "--to", D1)
    assert lines_of(folder, "Ann Ltd") == [(D1, 1, None, 500)]


@pytest.mark.slow
def test_a_day_that_becomes_final_after_a_later_one_was_invoiced(week):
    succeed("finalize", week)
    succeed("invoice", week, "--to", D4)
    succeed("clear", write(week, town({D1: 50, D2: 70, D3: 30, D4: 40})), "--date", D3)
    succeed("finalize", week)
    succeed("invoice", week, "--to", D4)
    assert lines_of(week, "Ann Ltd") == [(D3, 1, None, 300)]
    assert text_of(page_of(week, "Ann Ltd"), "not-here") == f"Invoiced earlier {D4}"


@pytest.mark.slow
def test_amounts_of_zero_are_invoiced_and_an_idle_seller_has_no_invoice(tmp_path):
    free = bids("cheap,energy,,60,0", "costly,energy,,100,30")
    succeed("clear", folder := write(tmp_path, town({D1: 50}, bids=free)))
    succeed("finalize", folder)
    succeed("invoice", folder, "--to", D1)
    assert last_issue(folder) == {"Ann Ltd": 0, "Town": 0}
    assert text_of(page_of(folder, "Town"), "owed") == "Nothing is owed either way $0.00"


@pytest.mark.parametrize(
    ("harm", "said"),
    [
        ("SET amount = amount + 0.01 WHERE participant = 'Bo Inc'", "0.01"),
        (f"SET amount = amount * 2 WHERE trade_date = '{D1}'", "Ann Ltd, Town"),
    ],
)
@pytest.mark.slow
def test_invoices_that_would_not_balance_are_refused(week, harm, said):
    succeed("invoice", week, "--to", D1)
    with Store(week / "market.duckdb").change() as session:
        session.run(f"UPDATE settlements {harm}")
    done = pcm("invoice", week, "--to", D2)
    assert done.code == 1 and said in done.err
    assert value(week, "SELECT max(issue_id) FROM invoices") == 1


def test_spans_agree_with_a_walk_through_every_date():
    draw = random.Random(0)
    for _ in range(200):
        states = {D1 + timedelta(n): draw.choice("ab") for n in draw.sample(range(12), 7)}
        first, last = sorted(D1 + timedelta(draw.randint(-2, 14)) for _ in "ab")
        found = spans(first, last, states)
        walked = [s.state for s in found for _ in range((s.last - s.first).days + 1)]
        days = [first + timedelta(n) for n in range((last - first).days + 1)]
        assert walked == [states.get(day, "no run") for day in days]
        assert all(a.state != b.state for a, b in pairwise(found))
    assert len(spans(date.min, date.max, {D1: "a"})) == 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_pages_add_up_to_the_settlements_in_any_order_of_work(tmp_path, seed):
    """A network with reserve and uplift, whose load is shared by two and corrected at random."""
    draw, files = random.Random(seed), random_market(seed)
    days = [D1 + timedelta(n) for n in range(5)]

    def load_on(day):
        at = [(hour, f"b{bus}", who) for hour in (1, 2, 3) for bus, who in enumerate("PQP")]
        return csv(LOAD, *((day, h, bus, draw.uniform(30, 50), who) for h, bus, who in at))

    files["bids.csv"] = joined(*(files["bids.csv"].replace(str(D1), str(day)) for day in days))
    folder = write(tmp_path / "m", files | {"load.csv": joined(*map(load_on, days))})
    succeed("clear", folder, "--mechanism", "bcm", "--pricing", ("dual", "candidate")[seed % 2])
    for count, day in enumerate(days, 1):
        succeed("finalize", folder, "--date", day)
        for earlier in draw.choices(days[:count], k=draw.randrange(3)):
            sent = write(tmp_path, {"load.csv": load_on(earlier)}) / "load.csv"
            assert pcm("correct", folder, sent, "--date", earlier, "--why", "x").code in (0, 2, 3)
        succeed("invoice", folder, "--to", draw.choice(days))
    succeed("invoice", folder, "--to", days[-1])

    assert value(folder, "SELECT bool_or(is_correction) FROM invoice_lines")
    assert set(sql(folder, "SELECT sum(amount) FROM invoices GROUP BY issue_id")) == {(0,)}
    sums = "SELECT participant, trade_date, charge, sum(amount) AS net FROM {} GROUP BY ALL"
    invoiced = (
        "invoice_lines JOIN (SELECT invoice_id, participant FROM invoices) USING (invoice_id)"
    )
    ours, theirs = (
        set(sql(folder, f"{sums.format(source)} HAVING net != 0"))
        for source in (invoiced, "current_settlements")
    )
    assert ours == theirs
    query = "SELECT file, amount FROM invoice_pages JOIN invoices USING (invoice_id)"
    for file, owed in sql(folder, query):
        page = (folder / "market.duckdb.invoices" / file).read_text()
        *parts, total = (amount(row[-1]) for row in rows_of(page, "summary"))
        tables = [rows_of(page, id_) for id_ in ("days", "corrections") if f'id="{id_}"' in page]
        lines = [amount(row[-1]) for rows in tables for row in rows if len(row) == 5]
        assert sum(parts) == total == sum(lines) == owed


@pytest.mark.slow
@pytest.mark.parametrize("version", RELEASES)
def test_a_day_that_an_earlier_release_made_final_is_invoiced(tmp_path, version):
    folder = write(tmp_path / "m", market())
    run_release(version, tmp_path, [("clear m", 0), (f"finalize m --date {D1}", 0)])
    succeed("invoice", folder, "--to", D1)
    assert last_issue(folder) == {"Ann Ltd": 500, "load": -500}
