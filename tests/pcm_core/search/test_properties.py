"""What must hold on any market, tried on seeded random ones. Every result is also audited."""

import random

import pytest

from tests.support import clear, random_market, seeds

RULES = pytest.mark.parametrize("pricing", ["candidate", "dual"])


@RULES
@seeds(2, 12)
def test_pcm_never_pays_more_than_bcm_nor_costs_less(pricing, seed):
    files = random_market(seed)
    bcm = clear(files, mechanism="bcm", pricing=pricing, gap=0).summary
    result = clear(files, pricing=pricing, gap=0)
    cents = result.settlements.height * 0.005
    assert result.summary.payment - bcm.payment <= cents
    assert bcm.bid_cost - result.summary.bid_cost <= 0.01
    assert result.settlements["amount"].sum() == 0


@RULES
@seeds(1, 12)
def test_row_order_and_the_reference_bus_change_nothing(pricing, seed):
    files, draw = random_market(seed, units=4, hours=2), random.Random(seed)
    shuffled = {"market.toml": files["market.toml"] + 'reference_bus = "b2"\n'}
    for name in set(files) - set(shuffled):
        header, *rows = files[name].splitlines()
        shuffled[name] = "\n".join([header, *draw.sample(rows, len(rows))])
    one, other = clear(files, pricing=pricing), clear(shuffled, pricing=pricing)
    assert one.prices["lmp"].equals(other.prices["lmp"])
    for table in ("schedules", "line_flows", "settlements"):
        assert getattr(one, table).equals(getattr(other, table))
