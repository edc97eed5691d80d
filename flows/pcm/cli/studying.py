"""The commands that set several clearings of a day side by side."""

import os
from argparse import Namespace
from pathlib import Path

from pcm.analysis.comparison import load_comparison
from pcm.analysis.frontier import (
    above_practice_at_every_cap,
    frontier_remarks,
    frontier_table,
    frontier_warnings,
    reference_name,
)
from pcm.analysis.stored_frontiers import store_frontiers
from pcm.analysis.study import InThisProcess, Study
from pcm.analysis.variants import checked_rules
from pcm.cli.clearing import quiet_prefect
from pcm.cli.requests import request_of
from pcm.cli.terminal import ProgressLine, say, say_frame, say_table, tell
from pcm.service.processes import prefect_api, require_api
from pcm_schemas.errors import BadInput, Fault, PcmError

_PARTICIPANTS_SHOWN = 8


def compare_command(args: Namespace) -> int:
    """Run a comparison, print its totals, and write any report. Return the exit code."""
    request, rules = request_of(args), checked_rules(args.rules)
    if args.out:
        _refuse_unwritable(args.out)
    study = Study(request, args.independent_days, tell, rules)
    if len(study.dates) == 1 and not (args.first or args.last or args.dask):
        study.run(InThisProcess(ProgressLine()))
    else:
        quiet_prefect()
        with prefect_api(request.store, "prefect-study", tell):
            require_api()
            from pcm.study_flow import run_study

            run_study(study, args.dask)
    with request.store.read() as session:
        comparison = load_comparison(session, study.comparison_id, rules)
    if comparison:
        dates, gains = comparison.dates, comparison.gains()
        span = f"{len(dates)} days, {dates[0]} to {dates[-1]}" if dates[1:] else str(dates[0])
        if left_out := len(study.dates) - len(dates):
            say(f"{left_out} day(s) with a failure are left out of every column.")
        say("\n".join(comparison.verdicts()) + "\n")
        say_table([f"{span}, $", *comparison.shown], comparison.table())
        say("\nWho gains (+) and loses (-), in $ of payment less bid cost, or of a smaller bill:")
        if (hidden := gains.height - 2 * _PARTICIPANTS_SHOWN) > 0:
            gains = gains.head(_PARTICIPANTS_SHOWN).vstack(gains.tail(_PARTICIPANTS_SHOWN))
        if gains.height:
            say_frame(gains)
        else:
            say("Nobody.")
        more = f"The other {hidden} are in the view participant_surplus. " * (hidden > 0)
        say(f"\n{more}Stored as comparison {study.comparison_id} in the view comparison_results.")
    if args.out:
        from pcm.report.study_page import write_study_report

        write_study_report(study, args.out)
        say(f"Wrote {args.out}")
    return study.failures[0].error.exit_code if study.failures else 0


def _refuse_unwritable(out: Path) -> None:
    """Raise BadInput now if `out` cannot be written, and not after a study of hours."""
    if out.is_dir():
        raise BadInput(Fault("--out", f"{out} is a folder. Name a file, such as study.html."))
    folder = next(parent for parent in out.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise BadInput(Fault("--out", f"{folder} is not a folder that can be written in."))


def frontier_command(args: Namespace) -> int:
    """Clear each day at several caps, and print a table for it. Return the exit code."""
    request, code = request_of(args), 0
    for day, found in store_frontiers(request, args.caps, tell, ProgressLine()):
        if isinstance(found, PcmError):
            tell(f"{day} has no frontier. {found}")
            code = code or found.exit_code
            continue
        for warning in above_practice_at_every_cap(found):
            say(warning)
        say(f"{day}, against {reference_name(found[0])}:")
        say_table(*frontier_table(found))
        for note in (*frontier_warnings(found), *frontier_remarks(found)):
            say(note)
        say(
            "A saving is a fall in consumer cost, and comes from generators. "
            f"To see it drawn: pcm report {request.as_arguments} --run {found[-1]['run_id']}\n"
        )
    return code
