"""`pcm correct`."""

from argparse import Namespace

from pcm.analysis.revisions import moved_amounts, new_inputs, what_moved
from pcm.cli.requests import request_of, require_files
from pcm.cli.terminal import say, say_table, tell
from pcm.intake.received import Received
from pcm.pipeline import Cleared
from pcm.report.wording import describe
from pcm.service.correcting import correct


def correct_command(args: Namespace) -> int:
    request = request_of(args)
    require_files(args.files)
    files = [(path.name, Received.at(path, participant=None)) for path in args.files]
    done = correct(request, args.date, files, args.why, tell)

    before, inputs, result = done.before, done.inputs, done.result
    say(describe(Cleared(args.date, done.run, solved=True, inputs=inputs, result=result)))
    moved = [*new_inputs(before.inputs, inputs), *what_moved(before.result, result)]
    say("\n  ".join([f"\nChanges from run {before.run_id}:", *moved]))
    if amounts := moved_amounts(before.result, result).rows():
        say("\nIn $. Positive is paid to the participant.")
        say_table(["participant", "before", "after", "difference"], amounts)
    held = done.held_because
    say(f"\nIt is not released yet, since {held}" if held else "\nIt is final, and released.")
    if later := done.to_clear_again:
        how = f"Run pcm clear with --date {later}."
        if request.store.is_locked("serve"):
            how = "The service will clear it again."
        say(f"{later} is open, and now starts from another state. {how}")
    for warning in done.warnings:
        tell(warning)
    return 0
