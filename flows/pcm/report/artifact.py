"""A day's summary for Prefect's pages, as Markdown in which users' text stays text."""

import re
from collections.abc import Iterable

from pcm.analysis.differences import hourly_prices
from pcm.analysis.trade_off import dollars, trade_off, under_same_rules
from pcm.pipeline import Cleared
from pcm.report import wording

_MARKUP = re.compile(r"[\\`*_\[\]<>&|~#!]")
_LIST_MARK = re.compile(r"^(\d*)([-+=.)])(?=\s|[-+=]|$)")
# An address becomes a link even if it is escaped, but not with an invisible joiner in it.
_ADDRESS = re.compile(r"(?i)(?<=:)(?=//)|(?<=www)(?=\.)|(?=@)")
_MOST_LINES = 30


def as_text(text: str) -> str:
    """Return Markdown that shows this text on one line, with no markup or link in effect."""
    text = _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))
    return _ADDRESS.sub("\u2060", _LIST_MARK.sub(r"\1\\\2", text))


def _bullets(lines: Iterable[str]) -> str:
    return "\n".join(f"- {as_text(line)}" for line in lines)


def message_artifact(heading: str, message: str) -> str:
    """Return Markdown with a heading, and a message's first lines as a list."""
    lines = message.splitlines()
    if (more := len(lines) - _MOST_LINES) > 0:
        lines[_MOST_LINES:] = [f"And {more:,} more lines, which pcm status shows."]
    return f"### {as_text(heading)}\n\n{_bullets(lines)}"


def day_artifact(market: str, cleared: Cleared) -> str:
    """Return Markdown with a day's summary and hourly prices, or with why it was not cleared."""
    run, inputs, result = cleared.run, cleared.inputs, cleared.result
    if not (run and inputs and result):
        return message_artifact(f"{market} {cleared.day} was not cleared", str(cleared.error))
    hours = hourly_prices(inputs, result)
    lines = [
        *wording.attention(run, result),
        f"Payment {dollars(run['payment'])}, and bid cost {dollars(run['bid_cost'])}.",
        " ".join([*trade_off(run), *under_same_rules(run)]),
        f"{wording.earlier_audit(run) or 'Audit passed.'} Status: {wording.proof(run)}.",
        f"Report: {cleared.report}" if cleared.report else "",
    ]
    columns = {"lmp": "LMP, $/MWh", "practice_lmp": "Today's", "baseline_lmp": "Baseline's"}
    columns = {name: label for name, label in columns.items() if name in hours.columns}
    table = [
        ["Hour", *columns.values()],
        ["--:"] * (1 + len(columns)),
        *(
            [str(hour), *(f"{p:,.2f}" for p in lmp)]
            for hour, *lmp in hours["hour", *columns].rows()
        ),
    ]
    return "\n\n".join(
        [
            f"### {as_text(f'{market} {wording.title(run)}')}",
            _bullets(filter(None, lines)),
            as_text(wording.prices_in_brief(hours)),
            "\n".join(f"| {' | '.join(row)} |" for row in table),
        ]
    )
