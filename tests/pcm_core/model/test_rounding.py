import pytest

from pcm_core.day import build_day
from pcm_core.model.limits import Limits, Relaxation
from pcm_core.model.market import MarketModel
from pcm_core.model.rounding import round_largest_first, round_up
from pcm_core.solver.budget import Budget
from tests.support import DAY, bids, inputs_of, market

# The relaxation runs big at 0.4, for 800. Whole, it costs 1,400, and steady costs 1,010.
FILES = market(
    [40],
    units="unit,bus,p_max_mw\nbig,1,100\nsteady,1,50\n",
    bids=bids(
        "big,energy,,100,10", "big,startup,,,1000", "steady,energy,,50,24", "steady,startup,,,50"
    ),
)


@pytest.mark.parametrize(
    ("rounding", "most_cost", "cost"),
    [(round_up, 2000, 1400), (round_up, 1200, 1010), (round_largest_first, 2000, 1010)],
)
def test_each_rounding_ends_at_a_whole_commitment(rounding, most_cost, cost):
    model = MarketModel(build_day(inputs_of(FILES)))
    relaxation = Relaxation(Limits(model), model.with_cost_at_most(model.program, most_cost))
    assert rounding(relaxation, Budget()).objective == pytest.approx(cost)


def test_smaller_units_make_up_for_the_largest():
    # The relaxation has big at 0.6 for its reserve, and small at 0.6 for the rest of the energy.
    offers = "big,energy,,100,20", "big,reserve,,50,0", "small,energy,,50,10", "spare,energy,,99,90"
    files = market(
        [60],
        units="unit,bus,p_max_mw,p_min_mw\nbig,1,100,50\nsmall,1,50,50\nspare,1,99,\n",
        bids=bids(*offers, "spare,reserve,,50,50"),
        reserve=f"trade_date,hour,mw\n{DAY},1,30\n",
    )
    model = MarketModel(build_day(inputs_of(files)))
    rounded = round_largest_first(Relaxation(Limits(model), model.program), Budget())
    assert rounded.objective == pytest.approx(60 * 20)
