"""The commands that make or check a market folder. They do not load the solver."""

from argparse import Namespace

from pcm.cli.requests import request_of
from pcm.cli.terminal import say, tell
from pcm.intake.readers.folder import read_market
from pcm.report.wording import market_in_brief
from pcm.store.inputs import clashes, market_on, submitted_dates
from pcm.store.offers import lapses
from pcm_schemas.checks.faults import counted
from pcm_schemas.errors import BadInput
from pcm_schemas.fleet import fleet_on


def check_command(args: Namespace) -> int:
    """Validate a folder, with any submissions, and print its size. Return the exit code."""
    market = read_market(args.folder, tell)
    request = request_of(args)
    dates = request.among(market.dates) if request.first or request.last else market.dates
    if request.store.exists:
        with request.store.read() as session:
            named = list(filter(request.covers, submitted_dates(session)))
            if named and (faults := clashes(market_on(session, named, market))):
                raise BadInput(faults)
            for notice in lapses(session, market.tables, named):
                tell(notice)
    span = f", from {dates[0]} to {dates[-1]}" if dates else ""
    size = market_in_brief(fleet_on(market.tables, dates[-1]) if dates else market.tables)
    say(f"No faults. {size}. {counted(len(dates), 'date')} with load and bids{span}.")
    return 0


def import_command(args: Namespace) -> int:
    """Write a market folder from another format, and print what was lost. Return the exit code."""
    from pcm.intake.importers import run_import

    request = request_of(args)
    options = {
        name: getattr(args, name) for name in ("load_shape", "blocks", "hours", "load", "n_minus_1")
    }
    notes = run_import(args.format, args.source, args.folder, request.first, request.last, options)
    say(f"Wrote {args.folder}. Dropped, approximated or assumed (also in ORIGIN.txt):")
    say("\n".join(f"- {note}" for note in notes))
    return 0
