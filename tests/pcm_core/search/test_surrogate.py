from dataclasses import replace

import polars as pl
import pytest

from pcm_core.commitment.baseline import Baseline
from pcm_core.day import build_day
from pcm_core.model.market import MarketModel
from pcm_core.price_rules import PRICE_RULES
from pcm_core.search import surrogate
from pcm_core.search.master.program import Master
from pcm_core.search.surrogate.iterations import iterate
from pcm_core.solver.budget import Budget
from pcm_schemas.errors import BadInput
from tests.support import DATA, clear, example, inputs_of, random_market


def last_multipliers(result):
    last = result.surrogate_multipliers.filter(pl.col("iteration") == pl.col("iteration").max())
    return dict(last["kind", "multiplier"].rows())


@pytest.mark.parametrize(("reference", "energy"), [("2", 25), ("1", 20)])
def test_example_2_converges_to_the_papers_multipliers(tmp_path, reference, energy):
    settings = example("example-2", tmp_path) / "market.toml"
    settings.write_text(settings.read_text().replace('"2"', f'"{reference}"'))
    result = clear(settings.parent, method="surrogate")
    assert result.surrogate_iterations["lagrangian"][-1] == pytest.approx(2060, rel=1e-4)
    expected = {"energy": energy, "reserve": 2, "line_forward": 5, "line_reverse": 0}
    assert last_multipliers(result) == pytest.approx(expected, rel=0.01)
    assert result.summary.note is None


def test_too_high_an_estimate_is_detected_and_lowered():
    model = MarketModel(build_day(inputs_of(DATA / "example-2")))
    feasible = Baseline(model, PRICE_RULES["candidate"], Budget()).proven().chosen
    history = iterate(model, replace(feasible, payment=6000), Budget()).iterations
    assert any(iteration.restarted for iteration in history)
    assert history[-1].lagrangian == pytest.approx(2060, rel=0.01)


@pytest.mark.parametrize("seed", [1, 2])
def test_line_multipliers_stay_non_negative_and_l_is_not_the_bound(seed):
    files = random_market(seed, units=3, hours=2)
    result = clear(files, method="surrogate")
    lines = result.surrogate_multipliers.filter(pl.col("line").is_not_null())
    assert not (lines["multiplier"] < 0).any()
    assert result.summary.bound <= float(clear(files, mechanism="bcm").summary.bid_cost)
    assert result.summary.payment <= clear(files, mechanism="bcm").summary.payment


def test_recovery_gets_past_a_dead_end(monkeypatch):
    solve, calls = Master.solve, []

    def fails_once(master, nodes=0):
        calls.append(nodes)
        return solve(master, nodes) if len(calls) > 1 else None

    monkeypatch.setattr(Master, "solve", fails_once)
    summary = clear(DATA / "example-2-uncongested", method="surrogate").summary
    assert (summary.payment, summary.note) == (2040, None)


def test_falling_back_on_bcm_is_on_record(monkeypatch):
    monkeypatch.setattr(surrogate, "recover", lambda *_: None)
    result = clear(DATA / "example-2-uncongested", method="surrogate")
    assert result.summary.payment == 2510
    assert "bcm" in result.notes.filter(kind="recovery_failed")["message"].item()


@pytest.mark.parametrize("options", [{"pricing": "dual"}, {"mechanism": "bcm"}])
def test_it_is_only_for_pcm_with_candidate_pricing(options):
    with pytest.raises(BadInput, match="--method"):
        clear(DATA / "example-2", method="surrogate", **options)
