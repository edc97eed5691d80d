"""A saving is against today's practice, which the audit checks as it does a run."""

from dataclasses import replace
from decimal import Decimal
from functools import cache

import polars as pl
import pytest

from pcm_core.audit import audit
from pcm_core.clearing import clear_for_comparison
from tests.pcm_core.audit.markets import DAILY, claiming, unaudited
from tests.pcm_core.checks import assert_findings
from tests.support import inputs_of, papers_options, with_steam


def steamy(settings=""):
    return with_steam("costly,startup,,,5", settings=settings)


@cache
def run(pricing="dual", settings=""):
    return unaudited(steamy(settings), mechanism="pcm", pricing=pricing)


@pytest.mark.parametrize(
    "rules", [("dual", DAILY), ("dual", ""), ("candidate", "make_whole = false")], ids=str
)
def test_a_false_figure(rules):
    inputs, result = run(*rules)
    assert_findings(
        audit(inputs, claiming(result, practice_consumer_cost=Decimal(9))),
        ("practice_consumer_cost is 9", "1955.00"),
    )


@pytest.mark.parametrize(
    ("forge", "finding"),
    [
        (lambda result: None, "practice is missing"),
        (lambda result: result.baseline, "practice, the run does not name"),
        (lambda result: claiming(result.practice, pricing="candidate"), "not bcm with dual prices"),
        (lambda result: run("dual", DAILY)[1], "schedule's commitment"),
    ],
    ids=["none", "hourly uplift", "other prices", "another commitment"],
)
def test_a_practice_that_is_not_todays(forge, finding):
    inputs, result = run()
    assert finding in "\n".join(audit(inputs, replace(result, practice=forge(result))))


@pytest.mark.parametrize(
    ("table", "change", "finding"),
    [
        ("prices", pl.col("lmp", "energy") + 1, "so these are not duals"),
        ("settlements", pl.col("amount") * 2, "but should be"),
    ],
    ids=["prices", "settlements"],
)
def test_the_practice_is_audited_with_the_baseline(table, change, finding):
    inputs, result = run()
    rows = getattr(result.practice, table).with_columns(change)
    forged = replace(result, practice=replace(result.practice, **{table: rows}))
    assert any(f.startswith("in today's practice") and finding in f for f in audit(inputs, forged))
    assert audit(inputs, forged, baseline_too=False) == []


def test_a_practice_with_another_handover():
    inputs, result = run()
    rows = result.handovers.clear(1)
    found = audit(inputs, replace(result, practice=replace(result.practice, handovers=rows)), False)
    assert "schedule's handover" in found[0]


def test_a_run_under_todays_rules_has_no_other_practice():
    inputs, result = run("dual", DAILY)
    assert_findings(
        audit(inputs, replace(result, practice=result.baseline)), ("separate practice",)
    )


def test_bcm_may_have_a_practice_but_claims_no_saving():
    inputs = inputs_of(steamy())
    result = clear_for_comparison(inputs, papers_options(mechanism="bcm"))
    claim = claiming(result, practice_consumer_cost=result.practice.summary.consumer_cost)
    assert_findings(audit(inputs, claim), ("practice_consumer_cost", "1955.00", "None"))
