import numpy as np
import pytest

from pcm_core.day import build_day
from pcm_core.model.limits import Limits, Relaxation
from pcm_core.model.market import MarketModel
from pcm_core.model.rounding import rough_commitments, round_largest_first, round_up
from pcm_core.solver.budget import Budget
from tests.pcm_core.mechanisms.test_deadline import NEEDS_THE_MILP
from tests.support import bids, daily, inputs_of, market, with_steam


@pytest.mark.parametrize(
    ("rounding", "most_cost", "cost"),
    [(round_up, 2000, 1500), (round_up, 1400, 1250), (round_largest_first, 2000, 1250)],
)
def test_each_rounding_ends_at_a_whole_commitment(rounding, most_cost, cost):
    model = MarketModel(build_day(inputs_of(NEEDS_THE_MILP)))
    relaxation = Relaxation(Limits(model), model.with_cost_at_most(model.program, most_cost))
    assert rounding(relaxation, Budget()).objective == pytest.approx(cost)


def test_smaller_units_make_up_for_the_largest():
    # The relaxation has big at 0.6 for its reserve, and small at 0.6 for the rest of the energy.
    offers = "big,energy,,100,20", "big,reserve,,50,0", "small,energy,,50,10", "spare,energy,,99,90"
    files = market(
        [60],
        units="unit,bus,p_max_mw,p_min_mw\nbig,1,100,50\nsmall,1,50,50\nspare,1,99,\n",
        bids=bids(*offers, "spare,reserve,,50,50"),
        reserve=daily("hour,mw", "1,30"),
    )
    model = MarketModel(build_day(inputs_of(files)))
    rounded = round_largest_first(Relaxation(Limits(model), model.program), Budget())
    assert rounded.objective == pytest.approx(60 * 20)


@pytest.mark.parametrize(
    ("fractions", "due"),
    [
        ([0.1, 0.3, 0.6, 0.9], [[1, 1, 1, 1], [0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1]]),
        ([1e-7, 0.6, 0.7, 1], [[0, 1, 1, 1], [0, 0, 0, 1]]),
    ],
)
def test_rough_commitments_go_from_most_units_to_fewest_and_never_repeat(fractions, due):
    model = MarketModel(build_day(inputs_of(with_steam(count=4))))
    relaxed = np.zeros(model.width)
    relaxed[model.on[2:, 0]] = fractions
    assert [own.on[2:, 0].tolist() for own in rough_commitments(model, relaxed)] == due


def test_a_condenser_may_be_rounded_to_on_and_not_generating():
    units = "unit,bus,p_max_mw,p_min_mw,condenser\nhydro,1,60,10,true\n"
    files = market([50], units=units, bids=bids("hydro,energy,,60,10"))
    model = MarketModel(build_day(inputs_of(files)))
    relaxed = np.zeros(model.width)
    relaxed[model.on], relaxed[model.generating] = 1, 0.3
    states = [(own.on.item(), own.generating.item()) for own in rough_commitments(model, relaxed)]
    assert states == [(True, True), (True, False)]
