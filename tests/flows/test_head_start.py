"""The solve that begins while Prefect starts."""

from contextlib import suppress

import pytest

from pcm import pipeline
from pcm.head_start import HeadStart
from pcm.pipeline import Pipeline
from pcm.request import Request
from pcm_schemas.errors import OutOfTime
from tests.support import DATA, inputs_of, load, papers_options, succeed, write


def with_a_head_start(folder):
    own = Pipeline(Request(folder=folder))
    own.head_start = own.begin_first_day(*own.plan())
    return own


def test_its_result_is_taken_over(folder, monkeypatch):
    own = with_a_head_start(folder)
    monkeypatch.setattr(pipeline, "solve_day", lambda *_: pytest.fail("solved twice"))
    assert own.clear_dates()[0].run["payment"] == 500


def test_it_is_dropped_if_the_inputs_change_meanwhile(folder):
    own = with_a_head_start(folder)
    write(folder, {"load.csv": load(55)})
    assert own.clear_dates()[0].run["payment"] == 550


def test_its_failure_is_the_days(folder):
    assert (
        with_a_head_start(write(folder, {"load.csv": load(999)})).clear_dates()[0].error.exit_code
        == 3
    )


def test_a_day_that_is_cleared_or_final_needs_none(folder, cleared):
    assert with_a_head_start(folder).head_start is None
    succeed("finalize", folder)
    assert with_a_head_start(write(folder, {"load.csv": load(55)})).head_start is None


def test_a_short_time_limit_is_not_spent_beside_prefects_start(folder):
    own = Pipeline(Request(folder=folder, flags={"time_limit": 5}))
    assert own.begin_first_day(*own.plan()) is None


def test_one_that_was_stopped_is_never_taken_over():
    inputs, options = inputs_of(DATA / "rts24"), papers_options()
    begun = HeadStart(inputs, options, None, 0, None)
    result = begun.take_over(inputs, options, None)
    begun.close()
    assert begun.take_over(inputs, options, None) is None
    with suppress(OutOfTime):
        assert result().hit_time_limit
