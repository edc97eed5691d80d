"""Ways to check a result's notes and the audit's findings without matching whole sentences."""

import json
from dataclasses import replace

import polars as pl

from tests.support import line_with


def noted(result, kind):
    """The unit and figures of each note of this kind."""
    rows = result.notes.filter(kind=kind)["unit", "figures"].rows()
    return [(unit, json.loads(figures)) for unit, figures in rows]


def why_no_look_ahead(result):
    """The message of the run's one `no_look_ahead` warning."""
    return result.notes.filter("is_warning", kind="no_look_ahead")["message"].item()


def with_notes(result, **columns):
    """The result with these values in every note. The messages and the summary are unchanged."""
    values = {name: pl.lit(value, pl.String) for name, value in columns.items()}
    return replace(result, notes=result.notes.with_columns(**values))


def assert_findings(findings, *expected):
    """There is one finding for each tuple of key words and figures, in that order."""
    assert len(findings) == len(expected), findings
    for finding, parts in zip(findings, expected):
        line_with(finding, *parts)
