"""The audit's own linear programs, where a solver's quirk could pass for an answer."""

import highspy
import numpy as np
import pytest

from pcm_core.audit.lp import Lp


def least_cost(prices=(2.0, 3.0), mw=15.0):
    """Of two units of 10 MW."""
    lp = Lp()
    output = lp.variables(2, 0, 10)
    lp.at_least([(output[None], 1.0)], np.array([mw]))
    return lp.minimum([(output, np.array(prices))])


def test_the_least_value_or_none():
    assert least_cost() == pytest.approx(35)
    assert least_cost(mw=21) is None


def test_a_price_that_is_no_number_gives_no_answer():
    with pytest.raises(ValueError, match="not a number"):
        least_cost((np.nan, 3.0))


def test_the_users_own_highs_works_before_and_after_with_other_threads():
    def own_solve():
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 2)
        highs.addVariable(0, 1, 1)
        return highs.run()

    highspy.Highs.resetGlobalScheduler(True)
    assert own_solve() == highspy.HighsStatus.kOk
    assert least_cost() == pytest.approx(35)
    assert own_solve() == highspy.HighsStatus.kOk


def test_it_is_solved_again_without_presolve(monkeypatch):
    class FailsWithPresolve(highspy.Highs):
        def run(self):
            if self.getOptionValue("presolve")[1] == "off":
                super().run()

    monkeypatch.setattr(highspy, "Highs", FailsWithPresolve)
    assert least_cost() == pytest.approx(35)
