import pytest

from flows.report.wording import proof


@pytest.mark.parametrize(
    ("payment", "ending"), [(1000, ""), (900, ", but the saving of $100 is real")]
)
def test_a_wide_gap_vouches_for_a_saving_only_if_there_is_one(payment, ending):
    run = {"mechanism": "pcm", "status": "feasible", "gap": 0.68, "hit_time_limit": False}
    run |= {"payment": payment, "bid_cost": 500, "unserved_value": 0, "shortage_cost": 0}
    run |= {"baseline_consumer_cost": 1000, "baseline_total_cost": 500}
    assert proof(run) == f"feasible, the proven gap of 68% is too wide to mean anything{ending}"
