import sys

import pytest

from benchmarks import markets


@pytest.mark.parametrize(
    ("program", "reason"),
    [("raise SystemExit(3)", "exit code 3"), ("raise SystemExit('no room')", "no room")],
)
def test_a_run_that_fails_is_listed_with_its_reason(monkeypatch, capsys, program, reason):
    monkeypatch.setattr(markets, "PCM", [sys.executable, "-c", program])
    monkeypatch.setattr(sys, "argv", ["markets", "data/rts24", "--runs", "bcm-dual"])
    markets.main()
    assert f"rts24, bcm-dual: {reason}\n" in capsys.readouterr().out
