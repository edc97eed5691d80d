"""The commands that read a market folder and clear it."""

import os
import shlex
import time
from argparse import Namespace
from contextlib import ExitStack

from flows.analysis.comparison import COLUMNS, load_comparison
from flows.analysis.frontier import frontier_notes, frontier_table, store_frontiers
from flows.analysis.study import InThisProcess, Study
from flows.analysis.trade_off import baseline_name
from flows.cli.requests import request_of
from flows.cli.terminal import ProgressLine, say, say_frame, say_table, tell
from flows.intake.importers import run_import
from flows.intake.inbox import waiting
from flows.intake.readers.folder import read_market
from flows.pipeline import Cleared, Pipeline
from flows.report.wording import describe, market_in_brief, short_path
from flows.request import Request
from flows.service.processes import prefect_api, require_api
from flows.store.inputs import clashes, market_on, submitted_dates
from schemas.checks.faults import counted
from schemas.errors import BadInput, PcmError

_PARTICIPANTS_SHOWN = 8


def check_command(args: Namespace) -> int:
    market = read_market(args.folder, tell)
    request = request_of(args)
    dates = request.among(market.dates) if request.first or request.last else market.dates
    if request.store.exists:
        with request.store.read() as session:
            named = list(filter(request.covers, submitted_dates(session)))
            if named and (faults := clashes(market_on(session, named, market))):
                raise BadInput(faults)
    span = f", from {dates[0]} to {dates[-1]}" if dates else ""
    size = market_in_brief(market.tables)
    say(f"No faults. {size}. {counted(len(dates), 'date')} with load and bids{span}.")
    return 0


def conclude(request: Request, days: list[Cleared]) -> int:
    if unread := waiting(request.folder):
        tell(f"{len(unread)} file(s) in inbox/ are not in this result. pcm serve takes them.")
    if any(day.run for day in days):
        path = short_path(request.store.path)
        say(f'Results are in {path}. Try: pcm sql "FROM current_prices" --db {shlex.quote(path)}')
    return next((day.error.exit_code for day in days if day.error), 0)


def _show(cleared: Cleared) -> None:
    (tell if cleared.error else say)(describe(cleared))


def clear_command(args: Namespace) -> int:
    request = request_of(args)
    pipeline = Pipeline(request, tell, ProgressLine(), _show)
    pipeline.spent_seconds = time.monotonic() - args.began  # on loading libraries
    return conclude(request, pipeline.clear_dates())


def _quiet_prefect() -> None:
    """The terminal gets pcm's own summary. The server still gets every log line."""
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")


def run_in_prefect(request: Request) -> list[Cleared]:
    progress = ProgressLine()
    # Faults show at once, rather than after Prefect has started.
    planner = Pipeline(request, reporter=progress)
    dates, options = planner.plan()
    _quiet_prefect()
    with ExitStack() as held:
        must_wait = not os.environ.get("PREFECT_API_URL")
        if head_start := planner.begin_first_day(dates, options) if must_wait else None:
            held.callback(head_start.close)
        with prefect_api(request.store, "prefect-run", tell):
            require_api()
            from flows.market_flows import BY_HAND, FlowPipeline, run_flow

            pipeline = FlowPipeline(request, BY_HAND, tell, progress, _show)
            pipeline.head_start = head_start
            return run_flow(pipeline)


def run_command(args: Namespace) -> int:
    request = request_of(args)
    return conclude(request, run_in_prefect(request))


def compare_command(args: Namespace) -> int:
    request = request_of(args)
    study = Study(request, args.independent_days, tell)
    if len(study.dates) == 1 and not (args.first or args.last or args.dask):
        study.run(InThisProcess(ProgressLine()))
    else:
        _quiet_prefect()
        with prefect_api(request.store, "prefect-study", tell):
            require_api()
            from flows.study_flow import run_study

            run_study(study, args.dask)
    with request.store.read() as session:
        comparison = load_comparison(session, study.comparison_id)
    if comparison:
        dates, gains = comparison.dates, comparison.gains()
        span = f"{len(dates)} days, {dates[0]} to {dates[-1]}" if dates[1:] else str(dates[0])
        if left_out := len(study.dates) - len(dates):
            say(f"{left_out} day(s) with a failure are left out of every column.")
        say_table([f"{span}, $", *COLUMNS], comparison.table())
        say("\n" + "\n".join(comparison.verdicts()))
        say("\nWho gains (+) and loses (-), in $ of payment less bid cost, or of a smaller bill:")
        if (hidden := gains.height - 2 * _PARTICIPANTS_SHOWN) > 0:
            gains = gains.head(_PARTICIPANTS_SHOWN).vstack(gains.tail(_PARTICIPANTS_SHOWN))
        say_frame(gains)
        more = f"The other {hidden} are in the view participant_surplus. " * (hidden > 0)
        say(f"\n{more}Stored as comparison {study.comparison_id} in the view comparison_results.")
    return study.errors[0].exit_code if study.errors else 0


def frontier_command(args: Namespace) -> int:
    request, code = request_of(args), 0
    for day, found in store_frontiers(request, args.caps, tell, ProgressLine()):
        if isinstance(found, PcmError):
            tell(f"{day} has no frontier. {found}")
            code = code or found.exit_code
            continue
        say(f"{day}, against {baseline_name(found[0])}:")
        say_table(*frontier_table(found))
        for note in frontier_notes(found):
            say(note)
        say(
            "The saving is the fall in consumer cost, and comes from generators. "
            f"To see it drawn: pcm report {request.as_arguments} --run {found[-1]['run_id']}\n"
        )
    return code


def import_command(args: Namespace) -> int:
    request = request_of(args)
    options = {
        name: getattr(args, name) for name in ("load_shape", "blocks", "hours", "load", "n_minus_1")
    }
    notes = run_import(args.format, args.source, args.folder, request.first, request.last, options)
    say(f"Wrote {args.folder}. Dropped, approximated or assumed (also in ORIGIN.txt):")
    say("\n".join(f"- {note}" for note in notes))
    return 0
