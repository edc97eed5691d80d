"""Submissions, revisions, chains of days and closing, without the service."""

from datetime import UTC, datetime

import pytest

from pcm.intake import inbox
from pcm.pipeline import Pipeline
from pcm.request import Request
from pcm.store.inputs import assemble
from pcm.store.pending import Tracker
from pcm.store.runs import note_failure
from pcm_schemas.errors import StoreError
from tests.support import DAY, bids, daily, load, market, pcm, sql, succeed, value, write

NEXT = "2026-07-15"


def submit(folder, text, *flags):
    return pcm("submit", folder, write(folder.parent, {"new.csv": text}) / "new.csv", *flags)


def accept(folder, text):
    done = submit(folder, text)
    assert done.code == 0, done.err


def current(folder):
    return sql(folder, "SELECT revision, payment FROM current_runs ORDER BY trade_date")


def clear_pending(folder):
    return Pipeline(Request(folder=folder)).clear_pending(lambda: None)


@pytest.mark.slow
@pytest.mark.usefixtures("cleared")
def test_going_from_a_to_b_and_back_makes_a_current_without_solving(folder):
    accept(folder, bids("cheap,energy,,60,12"))
    assert [day.solved for day in clear_pending(folder)] == [True]
    changes = "SELECT item, name, change FROM current_revision_changes ORDER BY ALL"
    assert sql(folder, changes) == [
        ("amount", "Ann Ltd", 100),
        ("amount", "load", -100),
        ("lmp", "1", 2),
    ]
    accept(folder, bids("cheap,energy,,60,10"))
    assert [day.solved for day in clear_pending(folder)] == [False]
    assert current(folder) == [(1, 500)]
    offers = (
        "SELECT price FROM runs JOIN input_bids USING (input_hash) WHERE unit = 'cheap' ORDER BY 1"
    )
    assert sql(folder, offers) == [(10,), (12,)]
    assert clear_pending(folder) == []


def test_a_rerun_keeps_the_days_mechanism(folder):
    succeed("clear", folder, "--mechanism", "bcm", "--pricing", "dual")
    accept(folder, load(55))
    clear_pending(folder)
    assert sql(folder, "SELECT revision, mechanism, pricing FROM current_runs") == [
        (2, "bcm", "dual")
    ]


def test_a_bid_replaces_the_units_whole_day_and_load_only_its_rows(tmp_path):
    offers = bids("cheap,energy,,60,10", "cheap,no_load,,,99", "costly,energy,,100,30")
    folder = write(tmp_path / "m", market([50, 50], bids=offers))
    accept(folder, bids("cheap,energy,1,60,11"))
    accept(folder, "trade_date,hour,bus,mw\n2026-07-14,2,1,10\n")
    succeed("clear", folder)
    assert current(folder) == [(1, 50 * 11 + 10 * 30)]


def test_a_file_is_refused_whole_and_kept_with_its_reasons(folder):
    text = bids("cheap,energy,,60,1", "costly,energy,,100,2001")
    assert submit(folder, text).code == 2
    status, reasons, content = sql(folder, "SELECT status, reasons, first_lines FROM submissions")[
        0
    ]
    assert (status, content) == ("refused", text)
    assert reasons[0].startswith("new.csv row 3, price")
    assert reasons[0] in (folder.parent / "new.csv.1.receipt.txt").read_text()
    succeed("clear", folder)
    assert current(folder) == [(1, 500)]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (bids("cheap,energy,,60,11"), None),
        (bids("cheap,energy,,60,11", "costly,energy,,100,1"), "unit costly is not Ann Ltd's"),
        (load(5), "does not name Ann Ltd at bus 1"),
        (daily("hour,bus,mw,participant", "1,1,5,load"), "must be Ann Ltd"),
        ("trade_date,hour,mw\n2026-07-14,1,0\n", "only the operator"),
        (bids(), "has no rows"),
        (b"\x00\x01\x02", "b.csv: is damaged, or is not a text"),
    ],
)
@pytest.mark.usefixtures("before_the_gate")
def test_a_participants_inbox(folder, take, text, reason):
    own = write(folder / "inbox" / "Ann Ltd", {"b.csv": text})
    (receipt,) = take()
    assert receipt.status == ("refused" if reason else "accepted")
    assert (reason or "accepted") in (own / "b.csv.1.receipt.txt").read_text()
    assert list(folder.glob(f"inbox/.taken/Ann Ltd/*.b.csv.1.{receipt.status}"))
    assert take() == []


def test_a_file_still_being_written_is_not_read(folder, take):
    write(folder / "inbox", {"upload.csv.part": "x", ".hidden": "x"})
    with (folder / "inbox" / "slow.csv").open("w") as file:
        file.write(bids("cheap,energy,,30,1"))
        file.flush()
        assert take() == []
        file.write(f"{DAY},cheap,energy,,60,2,\n")
    assert [receipt.file for receipt in take()] == ["slow.csv"]
    assert value(folder, "SELECT count(*) FROM submitted_bids") == 2


def test_a_file_counts_once_after_a_crash_and_again_if_dropped_again(folder, take, monkeypatch):
    write(folder / "inbox", {"b.csv": load(5)})
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(inbox, "write_receipt", lambda *_: 1 / 0)
        take()
    assert [receipt.submission_id for receipt in take()] == [1]
    write(folder / "inbox", {"b.csv": load(5)})
    assert [receipt.submission_id for receipt in take()] == [2]


def test_a_file_made_void_before_its_receipt_is_not_taken_again(folder, take, monkeypatch):
    write(folder / "inbox", {"b.csv": load(5)})
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(inbox, "write_receipt", lambda *_: 1 / 0)
        take()
    succeed("void", folder, 1, "--why", "sent in error")
    assert [receipt.status for receipt in take()] == ["void"]
    assert take() == []


def test_units_carry_their_state_over_midnight(two_days):
    assert current(two_days) == [(1, 600), (1, 500)]
    accept(two_days, load(5))
    succeed("clear", two_days, "--date", DAY)
    assert current(two_days) == [(2, 150), (2, 600)]


@pytest.mark.slow
def test_a_revision_that_keeps_the_end_state_leaves_the_next_day_alone(two_days):
    accept(two_days, bids("cheap,energy,,60,11"))
    clear_pending(two_days)
    assert current(two_days) == [(2, 550), (1, 500)]


def test_a_final_day_takes_no_submission_and_no_rerun(two_days):
    succeed("finalize", two_days, "--date", DAY)
    done = submit(two_days, load(5))
    assert done.code == 2 and "2026-07-14 is final" in done.err
    assert pcm("clear", two_days, "--date", DAY).code == 2
    accept(two_days, load(5, day=NEXT))
    done = pcm("finalize", two_days)
    assert done.code == 2 and "inputs have changed" in done.err
    assert [line.split()[1] for line in succeed("status", two_days).splitlines()[2:4]] == [
        "final",
        "pending",
    ]
    succeed("clear", two_days)
    assert current(two_days) == [(1, 600), (2, 150)]


@pytest.mark.usefixtures("cleared")
def test_a_failed_rerun_keeps_the_last_revision_and_is_not_retried(folder):
    accept(folder, load(999))
    assert [day.error.kind for day in clear_pending(folder)] == ["infeasible"]
    assert clear_pending(folder) == []
    assert current(folder) == [(1, 500)]
    status = succeed("status", folder)
    assert "failed" in status and "839 MW short" in status
    accept(folder, load(10))
    clear_pending(folder)
    assert current(folder) == [(2, 100)]


@pytest.mark.slow
@pytest.mark.usefixtures("cleared")
def test_inputs_that_once_had_a_result_can_fail_without_looping(folder):
    accept(folder, load(55))
    succeed("clear", folder)
    accept(folder, load(50))
    hurried = Pipeline(Request(folder=folder, flags={"mechanism": "bcm", "time_limit": 1e-9}))
    assert [day.error.kind for day in hurried.clear_pending(lambda: None)] == ["out_of_time"]
    assert hurried.clear_pending(lambda: None) == []
    assert current(folder) == [(2, 550)]


@pytest.mark.slow
def test_a_submission_that_the_folder_has_outdated_is_named_once(folder):
    accept(folder, bids("costly,energy,,100,20"))
    write(
        folder,
        {
            "units.csv": "unit,bus,p_max_mw\ncheap,1,60\ncostly,1,80\n",
            "bids.csv": bids("cheap,energy,,60,10"),
        },
    )
    done = pcm("clear", folder)
    assert (done.code, "new.csv (submission 1) row 2" in done.err) == (2, True)
    assert "failed" in succeed("status", folder)
    assert submit(folder, bids("costly,energy,,80,20")).code == 0
    succeed("clear", folder)


@pytest.mark.usefixtures("cleared")
def test_a_passing_fault_is_retried_after_a_pause(folder):
    accept(folder, load(5))
    store = Request(folder=folder).store
    with store.change() as session:
        input_hash = assemble(session, DAY).input_hash
    note_failure(store, StoreError("The disk is full."), day=DAY, input_hash=input_hash)
    for age, ready in (("-1 hour", []), ("1 minute", [DAY])):
        with store.change() as session:
            session.run("UPDATE failures SET failed_at = now() - ?::INTERVAL", age)
            assert Tracker(store).ready(session, datetime.now(UTC)) == ready


@pytest.mark.parametrize(("utc", "ready"), [("13:59", []), ("14:00", [DAY])])
def test_a_day_falls_due_at_daily_run_in_the_markets_zone(tmp_path, utc, ready):
    succeed("status", write(tmp_path, market(settings='timezone = "America/New_York"\nhours = 1')))
    store = Request(folder=tmp_path).store
    with store.change() as session:
        assert Tracker(store).ready(session, datetime.fromisoformat(f"2026-07-13T{utc}Z")) == ready
