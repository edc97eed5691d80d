import sys

import numpy as np
import pytest

from benchmarks import markets, pipeline
from benchmarks.measure import Measured
from benchmarks.season import __main__ as season
from benchmarks.season import accuracy, market
from benchmarks.season.ledger import Ledger
from pcm_schemas.errors import BadInput
from tests.support import pcm


@pytest.mark.parametrize(
    ("program", "reason"),
    [("raise SystemExit(3)", "exit code 3"), ("raise SystemExit('no room')", "no room")],
)
def test_a_run_that_fails_is_listed_with_its_reason(monkeypatch, capsys, program, reason):
    monkeypatch.setattr(markets, "PCM", [sys.executable, "-c", program])
    monkeypatch.setattr(sys, "argv", ["markets", "data/rts24", "--runs", "bcm-dual"])
    markets.main()
    assert f"rts24, bcm-dual: {reason}\n" in capsys.readouterr().out


def test_the_days_that_are_checked_are_sound_in_either_layout(
    monkeypatch, capsys, folder, tmp_path
):
    def in_this_process(*command):
        done = pcm(*command[len(pipeline.PCM) :])
        assert "3 dates with load and bids" in done.out
        return Measured(done.code, done.err, 1.0, 0)

    monkeypatch.setattr(pipeline, "measure", in_this_process)
    monkeypatch.setattr(pipeline, "_CHECKED_ROWS", 6)
    pipeline.check(tmp_path, folder)
    assert "| one file | 6 | 1.0 |" in capsys.readouterr().out


def test_price_errors_of_opposite_signs_cancel_only_in_the_bias():
    ours, published = np.array([14.0, 34, 24]), np.array([10.0, 20, 30])
    assert accuracy.errors(ours, published) == pytest.approx((4 / 20, 8 / 20, 0.5))


def test_a_season_resumes_only_for_the_same_request(tmp_path):
    Ledger(tmp_path, "15 s").put("a day", 7)
    assert Ledger(tmp_path, "15 s").work_through({"a day": pytest.fail}) == [7]
    with pytest.raises(BadInput, match="holds another run"):
        Ledger(tmp_path, "20 s")


def test_imports_are_cut_only_where_must_run_output_exceeds_the_load(tmp_path):
    (tmp_path / "load.csv").write_text(
        "trade_date,hour,mw\n2014-11-24,1,70\n2014-11-24,2,70\n2014-11-25,2,5\n"
    )
    (tmp_path / "bids.csv").write_text(
        "trade_date,unit,product,hour,mw,price\n"
        "2014-11-24,all_day,self_schedule,,60,\n"
        "2014-11-24,one_hour,self_schedule,2,12.5,\n"
        "2014-11-24,free,energy,,900,20\n"
    )
    (change,) = market.cut_imports(tmp_path)
    assert change.startswith("2014-11-24 hour 2: cut imports by 2.5 MW")
    rows = (tmp_path / "load.csv").read_text().split()[1:]
    assert rows == ["2014-11-24,1,70.0", "2014-11-24,2,72.5", "2014-11-25,2,5.0"]


def test_a_season_names_each_missing_file_before_it_writes_any(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["season", str(tmp_path), "--work", str(tmp_path / "work")])
    with pytest.raises(SystemExit, match=r"load.csv: is missing.\n.*published_prices.csv: is miss"):
        season.main()
    assert not (tmp_path / "work").exists()


def test_a_season_replaces_no_market_but_its_own(tmp_path):
    Ledger(tmp_path / "own", "15 s")
    for work in ("own", "other"):
        (tmp_path / work / "market").mkdir(parents=True)
    Ledger(tmp_path / "own", "15 s")
    with pytest.raises(BadInput, match="a market of another origin"):
        Ledger(tmp_path / "other", "15 s")
