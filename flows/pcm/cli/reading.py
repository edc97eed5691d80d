"""The commands that only read published runs. Each loads only what it needs."""

from argparse import Namespace
from pathlib import Path

from pcm.analysis.export import export_of, write_tables
from pcm.cli.requests import request_of
from pcm.cli.terminal import say, say_frame
from pcm.report.wording import earlier_audit, title
from pcm.store.continuity import breaks
from pcm.store.day_states import released_runs, shown_runs
from pcm.store.inputs import holds_inputs
from pcm.store.runs import load_run, run_row
from pcm.store.session import Session
from pcm_schemas.errors import AuditFailed, BadInput, Fault


def _run_ids(session: Session, args: Namespace) -> list[int]:
    """Return the id of the run that was named, or else one run's id for each date asked for."""
    if args.run is not None:
        return [run_row(session, args.run)["run_id"]]
    by_date = shown_runs(session)
    return [by_date[day] for day in request_of(args).among(list(by_date), "a result that stands")]


def audit_command(args: Namespace) -> int:
    """Audit stored runs again, and print each verdict. Return the exit code."""
    from pcm_core.audit import audit

    failed = False
    with request_of(args).store.read() as session:
        runs = [run_row(session, run_id) for run_id in _run_ids(session, args)]
        broken = breaks(session, [run["trade_date"] for run in runs if run["is_current"]])
        for run in runs:
            findings = [broken[day]] if (day := run["trade_date"]) in broken else []
            if not (earlier := earlier_audit(run)):
                inputs, result = load_run(session, run["run_id"])
                findings += audit(inputs, result)
                if (hashed := run["next_date_hash"]) and not holds_inputs(session, hashed):
                    findings.append("the next date's data is not stored as the plan had it")
            verdict = "Audit FAILED." if findings else earlier or "Audit passed."
            say("\n  ".join([f"{title(run)}. {verdict}", *findings]))
            failed |= bool(findings)
    return AuditFailed.exit_code if failed else 0


def report_command(args: Namespace) -> int:
    """Write the last date's report, or with a range each date's. Return the exit code."""
    from pcm.report.page import write_report

    store = request_of(args).store
    with store.read() as session:
        run_ids = _run_ids(session, args)
    for run_id in run_ids if (args.first or args.last) and not args.out else run_ids[-1:]:
        say(f"Wrote {write_report(store, run_id, args.out)}")
    return 0


def _released_run_id(session: Session, args: Namespace) -> int:
    """Return the id of the run that was named, or else that of the last date's released run."""
    if args.run is not None:
        return int(args.run)
    by_date = released_runs(session)
    return by_date[request_of(args).among(list(by_date), "a released run")[-1]]


def explain_command(args: Namespace) -> int:
    """Print the explanation of a price or of a unit's day. Return the exit code."""
    from pcm.analysis.explain import explain_price
    from pcm.analysis.explain_own import explain_to
    from pcm.analysis.explain_unit import explain_unit, require_unit

    who, unit, place = args.participant, args.unit, (args.bus, args.hour)
    is_clear = None not in place if unit is None else args.bus is None
    if not is_clear and (who is None or place != (None, None)):
        raise BadInput(Fault("pcm explain", "needs either --bus and --hour, or --unit."))
    with request_of(args).store.read() as session:
        if who is not None:
            run_id = _released_run_id(session, args)
            first, *sections = explain_to(session, run_id, who, unit, place if is_clear else None)
            heading = first.text
        else:
            run_id = _run_ids(session, args)[-1]
            heading, (inputs, result) = title(run_row(session, run_id)), load_run(session, run_id)
            if unit is None:
                sections = explain_price(inputs, result, *place)
            else:
                require_unit(session, inputs, unit)
                sections = explain_unit(inputs, result, unit)
    say(heading)
    for section in sections:
        if section.table is None or section.table.height:
            say(f"\n{section.text}")
            if section.table is not None:
                say_frame(section.table, decimals=3)
    return 0


def export_command(args: Namespace) -> int:
    """Write runs' tables, a statement or the public tables as files. Return the exit code."""
    request = request_of(args)
    with request.store.read() as session:
        export = export_of(session, request, args.run, args.participant, args.public)
    format_ = args.format or ("xlsx" if args.out and args.out.suffix.lower() == ".xlsx" else "csv")
    out = args.out or Path(export.name + ".xlsx" * (format_ == "xlsx"))
    write_tables(export.tables, out, format_, is_private=not (args.out or args.public))
    say("\n".join([f"Wrote {', '.join(export.tables)} to {out}", *export.remarks]))
    return 0
