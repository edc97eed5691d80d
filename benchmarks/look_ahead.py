"""A week of RTS-GMLC in April and one in July, with and without look-ahead.

python -m benchmarks.look_ahead RTS-GMLC

The last day has no next date, so every week ends alike. Its time is left out.
"""

import shutil
import tempfile
from argparse import ArgumentParser
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from benchmarks.measure import PCM, measure, print_header, print_row
from pcm.intake.importers import run_import
from pcm.store.database import store_in

_FIRST_DAYS = date(2020, 4, 8), date(2020, 7, 8)
_AHEAD_H = 0, 12


def _cleared(week: Path, mechanism: str, ahead_h: int, time_limit: float) -> dict[str, Any]:
    folder = Path(shutil.copytree(week, f"{week}-{mechanism}-{ahead_h}"))
    with (folder / "market.toml").open("a") as settings:
        settings.write(f'max_cost_rise = "1%"\nlook_ahead_hours = {ahead_h}\n')
    done = measure(*PCM, "clear", folder, "--mechanism", mechanism, "--time-limit", time_limit)
    if done.code:
        raise SystemExit(done.output)
    with store_in(folder).read() as session:
        return session.frame(
            """SELECT sum(bid_cost) AS cost, sum(payment) AS payment,
                sum(solve_seconds) - arg_max(solve_seconds, trade_date) AS seconds,
                count_if(hit_time_limit) AS cut_short,
                count_if(run_id IN (SELECT run_id FROM handovers)) AS planned
            FROM current_runs"""
        ).row(0, named=True)


def _beside(alone: dict[str, Any], run: dict[str, Any]) -> list[str]:
    def money(name: str) -> str:
        change = "" if run is alone else f" ({run[name] / alone[name] - 1:+.2%})"
        return f"{run[name]:,.0f}{change}"

    times = "" if run is alone else f" ({run['seconds'] / alone['seconds']:.2f} times)"
    return [money("cost"), money("payment"), f"{run['seconds']:.0f}{times}"]


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--time-limit", type=float, default=300)
    args = parser.parse_args()
    figures = "Bid cost $", "Payment $", "Solve s", "Days planned", "Days cut short"
    print_header("From", "Mechanism", "Hours ahead", *figures)
    with tempfile.TemporaryDirectory() as scratch:
        for first in _FIRST_DAYS:
            week = Path(scratch) / str(first)
            run_import("rts-gmlc", args.source, week, first, first + timedelta(args.days - 1))
            for mechanism in ("bcm", "pcm"):
                runs = [_cleared(week, mechanism, hours, args.time_limit) for hours in _AHEAD_H]
                for hours, run in zip(_AHEAD_H, runs):
                    counts = run["planned"], run["cut_short"]
                    print_row(first, f"`{mechanism}`", hours, *_beside(runs[0], run), *counts)


if __name__ == "__main__":
    main()
