"""The first run: the 24-bus example with a cap of 1%, and what to try next."""

import shlex
import shutil
import sys
from argparse import Namespace
from pathlib import Path

from pcm.analysis.differences import recommitted, unit_hours
from pcm.cli.clearing import conclude, run_in_prefect
from pcm.cli.requests import request_of
from pcm.cli.terminal import say
from pcm.intake.examples import copy_example
from pcm.report.wording import short_path
from pcm.request import Request
from pcm.store.runs import load_run

DEMO_SETTINGS = """\
pricing = "dual"       # today's prices, as by default
uplift = "daily"       # today's make-whole, as by default
max_cost_rise = "1%"   # ten times the default cap on the rise in cost
"""


def demo_command(args: Namespace) -> int:
    is_papers = args.paper or args.method == "surrogate"  # which needs the paper's rules
    args.folder = args.folder or Path("demo-paper" if args.paper else "demo")
    request = request_of(args)
    if copy_example("rts24", args.folder, "" if is_papers else DEMO_SETTINGS):
        rules = (
            "the paper's rules" if is_papers else "a cap of 1% on cost, where the default is 0.1%"
        )
        say(f"Copied the 24-bus example to {args.folder}. Its market.toml has {rules}.")
    else:
        say(f"{args.folder} is already a copy of the example, so its own settings are used.")
    days = run_in_prefect(request)
    if any(day.error for day in days) or not (days and days[-1].run):
        return conclude(request, days)
    say("\nOpen the report in a browser. Then try:")
    steps = _next_steps(request, days[-1].run["run_id"])
    if not is_papers:
        steps["the paper's own rule, with no cap"] = "demo --paper"
    program = "pcm" if shutil.which("pcm") else shlex.quote(short_path(Path(sys.argv[0])))
    width = max(map(len, steps.values()))
    for what, command in steps.items():
        say(f"  {program} {command:<{width}}  # {what}")
    return 0


def _next_steps(request: Request, run_id: int) -> dict[str, str]:
    """Commands to try next, keyed by what each shows."""
    with request.store.read() as session:
        inputs, result = load_run(session, run_id)
    where, steps = request.as_arguments, {}
    if result.baseline:
        for unit in recommitted(unit_hours(inputs, result, result.baseline))["unit"].head(1):
            steps["a unit that pcm moved"] = f"explain {where} --unit {shlex.quote(unit)}"
    bus, hour = result.prices.sort(-result.prices["lmp"], "hour", "bus")["bus", "hour"].row(0)
    return steps | {
        "why the highest price is so": f"explain {where} --bus {shlex.quote(bus)} --hour {hour}",
        "any result, in SQL": f'sql "FROM current_prices" {where}',
        "the saving at other caps": f"frontier {where} --caps 0.1%,3%",
        "daily runs, and Prefect's pages": f"serve {where}",
    }
