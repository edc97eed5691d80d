"""The checks' short cuts, against answers found the long way."""

import random
from dataclasses import replace

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pcm_schemas.checks.network import _island_numbers
from pcm_schemas.checks.offers import infeasible_offers
from pcm_schemas.following import unit_days
from pcm_schemas.inputs import Market, table_schema
from pcm_schemas.rows import Bid, Unit
from pcm_schemas.settings import Settings
from tests.support import DAY


def test_islands_are_the_connected_components():
    ends = np.random.default_rng(0).integers(0, 200, (150, 2))
    graph = sparse.coo_array((np.ones(len(ends)), ends.T), shape=(200, 200))
    count, expected = connected_components(graph, directed=False)
    found = _island_numbers(200, ends)
    assert len(set(zip(found, expected))) == len(set(found)) == count


def test_every_offer_that_cannot_be_followed_is_found():
    draw, units, bids = random.Random(0), [], []
    for name in map(str, range(600)):
        tied = draw.choice([{}, {}, {"ramp_up_mw": 5}, {"min_up_h": 3}])
        about = {"p_min_mw": draw.choice([0, 10]), "must_run": draw.random() < 0.2, **tied}
        units.append(Unit(unit=name, bus="1", p_max_mw=50, **about))
        rows = [{"product": "energy", "mw": 50, "price": 1}]
        for product in ("self_schedule", "minimum"):
            for hour in draw.sample([None, 1, 2, 4], draw.randrange(3)):
                rows.append({"product": product, "hour": hour, "mw": draw.choice([1, 15, 30])})
        if draw.random() < 0.7:
            rows.append({"product": "daily_energy", "mw": draw.choice([5, 20, 45, 80])})
        bids += [Bid(trade_date=DAY, unit=name, **row) for row in rows]
    tables = {
        name: pl.DataFrame(map(dict, rows), table_schema(name))
        .with_row_index("row")
        .with_columns(file=pl.lit(name))
        for name, rows in (("units", units), ("bids", bids))
    }
    every = unit_days(tables["units"], tables["bids"], 4)
    expected = {c.unit["unit"] for c in every if not replace(c, reset=True).can_be_followed()}
    faults = infeasible_offers(Market(Settings(timezone="UTC", hours=4), tables))
    assert {fault.cause.split()[1] for fault in faults} == expected
    assert 100 < len(expected) < 500
