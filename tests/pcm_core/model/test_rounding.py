import numpy as np
import pytest

from pcm_core.commitment import bcm
from pcm_core.day import build_day
from pcm_core.model.lazy_limits import Limits, Relaxation
from pcm_core.model.market import MarketModel
from pcm_core.model.rounding import near_the_margin, rough_commitments, round_up
from pcm_core.solver.budget import Budget
from tests.pcm_core.search.test_deadline import NEEDS_THE_MILP
from tests.support import bids, inputs_of, market, with_steam


@pytest.mark.parametrize(("most_cost", "cost"), [(2000, 1500), (1400, 1250)])
def test_rounding_up_ends_at_a_whole_commitment(most_cost, cost):
    model = MarketModel(build_day(inputs_of(NEEDS_THE_MILP)))
    relaxation = Relaxation(Limits(model), model.with_cost_at_most(model.program, most_cost))
    assert round_up(relaxation, Budget()).objective == pytest.approx(cost)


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


def half_of_a_unit_too_big_to_run():
    """The relaxation gives `big` all 50 MW. The others would cost 10, 20 and 30 more for a MW."""
    units = "unit,bus,p_max_mw,p_min_mw\nbig,1,100,100\nnear,1,30,\nnext,1,30,\nout,1,30,\n"
    offers = "big,energy,,100,10", "near,energy,,30,20", "next,energy,,30,30", "out,energy,,30,40"
    model = MarketModel(build_day(inputs_of(market([50], units=units, bids=bids(*offers)))))
    relaxation = Relaxation(Limits(model), model.program)
    assert relaxation.solve(Budget()).objective == pytest.approx(500)
    return relaxation


@pytest.mark.parametrize(("share", "most_mw"), [(0, [30, 0, 0]), (0.5, [30, 30, 0]), (1, [30] * 3)])
def test_only_the_blocks_nearest_the_margin_stay_free(share, most_mw):
    relaxation = half_of_a_unit_too_big_to_run()
    blocks = relaxation.model.blocks[1:, 0, 0]
    assert near_the_margin(relaxation, share).upper[blocks].tolist() == most_mw


def test_the_other_blocks_move_too_if_there_is_no_schedule_without_them():
    found = bcm._branch_nearby(half_of_a_unit_too_big_to_run(), Budget())
    assert found.objective == pytest.approx(30 * 20 + 20 * 30)
