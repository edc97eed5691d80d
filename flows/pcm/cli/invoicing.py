"""pcm invoice."""

from argparse import Namespace

from pcm.cli.requests import request_of
from pcm.cli.terminal import say, say_table, tell
from pcm.invoicing.issuing import invoice
from pcm.store.day_states import FINAL, named
from pcm_schemas.checks.faults import counted, date_spans


def invoice_command(args: Namespace) -> int:
    """Issue the invoices that are due, and write their pages. Return the exit code."""
    done = invoice(request_of(args), args.out)
    if done.invoices:
        rows = [(each.invoice_id, each.participant, f"{each.amount:,}") for each in done.invoices]
        say_table(["invoice", "participant", "amount"], rows)
        covered = [str(span) for span in done.due.days if span.state == FINAL]
        if corrected := done.due.lines.filter("is_correction")["trade_date"].to_list():
            covered.append(f"corrections to {date_spans(corrected)}")
        say(f"\nIssued {counted(len(rows), 'invoice')}, for {', '.join(covered)}.")
        say("A positive amount is owed to the participant. Together they sum to zero.")
    else:
        say(f"Nothing to invoice up to {args.last}, so no invoice was issued.")
    if done.pages_written:
        say(f"Wrote {counted(done.pages_written, 'page')} to {done.folder}")
    if done.due.left_out:
        tell(f"Not invoiced: {named(done.due.left_out)}.")
    if done.due.awaited:
        tell(f"A correction to {date_spans(done.due.awaited)} is not released, so it is left out.")
    return 0
