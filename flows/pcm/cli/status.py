"""What `pcm status` prints for people."""

from collections.abc import Iterator
from typing import Any

from pcm.analysis.trade_off import dollars
from pcm.cli.terminal import say, say_table
from pcm_schemas.checks.faults import counted, date_spans, figure, listed

_HOURLY = {
    "offered_mw": "offered MW",
    "storage_mw": "of it storage",
    "load_mw": "load MW",
    "reserve_mw": "reserve MW",
    "margin_mw": "margin MW",
    "unoffered_reserve_mw": "reserve not offered",
    "short_mw": "short MW",
}
_ONLY_IF_ANY = "storage_mw", "unoffered_reserve_mw", "short_mw"


def say_status(status: dict[str, Any], with_hours: bool) -> None:
    """Print `market_status`. A day that is sound shows its hours only `with_hours`."""
    if first := [*status["above_practice"], *status["shortages"]]:
        say("\n".join([*first, ""]))
    say_table(
        [
            "date",
            "state",
            "revision",
            "mechanism",
            "pricing",
            "status",
            "payment",
            "last failure",
            "released",
        ],
        [list(day.values()) for day in status["days"]],
    )
    days, files = status["pending_days"], status["inbox_files"]
    say(f"\nPending: {days} day(s) to clear, {files} file(s) in inbox/.")
    counts = [f"{n} {name}" for name, n in status["submissions"].items() if n or name != "void"]
    say(f"Submissions: {', '.join(counts)}.")
    service = "running" if status["service_running"] else "not running"
    say(f"Service: {service}." + " A day is being cleared." * status["clearing"])
    sound = {day["date"] for day in status["days"] if day["state"] == "cleared"}
    for failure in status["failures"]:
        about, when = failure["trade_date"] or "the folder", f"{failure['failed_at']:%F %T} UTC"
        over = " (since mended)" if about in sound else ""
        say(f"\nLast failure of {about}, at {when}{over}: {failure['message']}")
    for run in status["awaiting_approval"]:
        say("\n  ".join(_waiting_run(run)))
    for day in status["outlook"]:
        _say_outlook(day, with_hours)
    if problems := [problem["message"] for problem in status["problems"]]:
        say("\n  ".join(["\nNeeds the operator:", *problems]))


def _signed(amount: Any) -> str:
    return "+" * (amount > 0) + dollars(amount)


def _price_moves(count: int, noun: str, largest: dict[str, Any], where: str) -> str:
    before, after = (
        "none" if largest[n] is None else dollars(largest[n]) for n in ("before", "after")
    )
    most = f"most for {where} in hour {largest['hour']}, from {before} to {after}"
    return f"{counted(count, noun)} would move, {most}."


def _waiting_run(run: dict[str, Any]) -> Iterator[str]:
    name = f"revision {run['revision']} (run {run['run_id']})"
    yield f"\n{run['date']}: {name} waits for approval."
    if reason := run["correction_reason"]:
        yield f"It is a correction: {reason}"
    if why := run["held_because"]:
        yield f"It is also held, since {why}"
    payment = f"The payment is {dollars(run['payment'])}"
    if not (changes := run["changes"]):
        yield f"It would be the first run released for its day. {payment}."
        return
    before = run["released_payment"]
    released = f"{dollars(before)} in the released revision {run['released_revision']}"
    yield f"{payment}, against {released}: {_signed(run['payment'] - before)}."
    if lmp := changes["largest_lmp_move"]:
        yield _price_moves(changes["lmps_moved"], "LMP", lmp, f"bus {lmp['bus']}")
    if reserve := changes["largest_reserve_price_move"]:
        name = " in ".join(filter(None, [reserve["product"], reserve["zone"]]))
        yield _price_moves(changes["reserve_prices_moved"], "reserve price", reserve, name)
    if not (lmp or reserve):
        yield "No price would move."
    if moves := changes["largest_amount_moves"]:
        most = ", ".join(f"{own['participant']} {_signed(own['change'])}" for own in moves)
        count = counted(changes["participants_moved"], "participant")
        yield f"Money would move for {count}, most for {most}."
    else:
        yield "Nobody's total would move."


def _senders(day: dict[str, Any]) -> Iterator[str]:
    """Who has yet to send something for the day, and whose offers stand."""
    for key, what, ids, place in (
        ("missing_offers", "offer", "units", "for unit"),
        ("missing_load", "load", "buses", "at bus"),
    ):
        if silent := [own["participant"] for own in day[key] if not own["sent_some"]]:
            yield f"No {what} from {', '.join(silent)}."
        for own in day[key]:
            if own["sent_some"]:
                yield f"No {what} from {own['participant']} {place} {listed(own[ids])}."
    since: dict[str, set[Any]] = {}
    for own in day["standing_offers"]:
        since.setdefault(own["participant"], set()).add(own["offered_for"])
    if since:
        names = (f"{name} (from {date_spans(dates, 3)})" for name, dates in since.items())
        yield f"Earlier offers stand for {', '.join(names)}."
    for own in day["lapsed_offers"]:
        whose = (
            f"unit {own['unit']}" if own["unit"] else f"{own['participant']} at bus {own['bus']}"
        )
        yield f"The offer of {own['offered_for']} for {whose} has lapsed: {own['lapsed_because']}."


def _say_outlook(day: dict[str, Any], with_hours: bool) -> None:
    hours, is_lacking = day["hours"], day["missing_offers"] or day["missing_load"]
    state = "is cleared" if day["is_cleared"] else "is still to clear"
    gate = f"{'closes' if day['is_gate_open'] else 'closed'} at {day['gate']:%F %H:%M %Z}"
    lines = [f"\n{day['date']} {state}, and its gate {gate}.", *_senders(day)]
    if not day["has_load"]:
        lines.append("It has no load yet.")
    elif not day["short_hours"]:
        least = min(hours, key=lambda own: own["margin_mw"])
        start = "So far, offers" if is_lacking else "Nobody is missing, and offers"
        spare = f"The least margin is {figure(least['margin_mw'])} MW, in hour {least['hour']}."
        lines.append(f"{start} cover load and reserve. {spare}")
    say("\n  ".join(lines))
    if with_hours or day["short_hours"] or (is_lacking and day["has_load"]):
        shown = [n for n in _HOURLY if n not in _ONLY_IF_ANY or any(own[n] for own in hours)]
        say()
        rows = ([own["hour"], *(own[name] for name in shown)] for own in hours)
        say_table(["hour", *(_HOURLY[name] for name in shown)], rows)
