import sys

import pytest

from benchmarks import markets, pipeline
from benchmarks.measure import Measured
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
