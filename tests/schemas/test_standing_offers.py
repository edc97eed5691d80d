"""Which offers stand on a later date, and in what form."""

import random
from datetime import date, timedelta

import pytest

from pcm_schemas.inputs import day_inputs
from tests.support import DAY, bids, csv, joined, load, market, read, seeds

NEXT = DAY + timedelta(1)
STANDING = "standing_offers = true\n"
UNITS = "unit,bus,p_max_mw,p_min_mw,participant,from_date,to_date"


def on_the_next_day(units, *offers, **tables):
    both = joined(load(50), load(50, day=NEXT))
    files = market(settings=STANDING, units=units, bids=bids(*offers), load=both, **tables)
    return day_inputs(read(files), NEXT)


def rows_of(inputs, table="bids", columns=("product", "hour", "mw", "price")):
    return inputs.tables[table].select(columns).rows()


def changed(today, tomorrow):
    return csv(UNITS, (f"g,1,{today},,{DAY}",), (f"g,1,{tomorrow},{NEXT},",))


def test_an_offer_is_cut_to_the_new_size_and_so_are_the_limits_on_its_costs():
    offers = "g,energy,,40,10", "g,energy,,70,20", "g,energy,,100,30", "g,self_schedule,,80"
    costs = "g,no_load,,,150000", "g,startup,,,500", "g,reserve,,90,2"
    inputs = on_the_next_day(changed("100,0,Ann", "50,0,Ann"), *offers, *costs)
    assert rows_of(inputs) == [
        ("energy", None, 40, 10),
        ("energy", None, 50, 20),
        ("no_load", None, None, 2000 * 50),
        ("reserve", None, 90, 2),
        ("self_schedule", None, 50, None),
        ("startup", None, None, 500),
    ]
    assert inputs.standing_offers.rows() == [("Ann", "g", None, DAY, None)]


def test_an_offer_that_ends_below_the_new_minimum_leaves_the_unit_off():
    inputs = on_the_next_day(changed("100,0,Ann", "100,60,Ann"), "g,energy,,20,5", "g,energy,,40,9")
    assert rows_of(inputs, columns=["mw"]) == [(0,)]


def test_an_offer_lapses_with_a_sale():
    inputs = on_the_next_day(changed("100,0,Ann", "100,0,Bo"), "g,energy,,100,10")
    assert rows_of(inputs) == []
    assert inputs.standing_offers.select("participant", "unit").rows() == [("Bo", "g")]
    assert "owner" in inputs.standing_offers["lapsed_because"][0]


def test_an_offer_that_the_changed_unit_cannot_follow_lapses():
    header = "unit,bus,p_max_mw,ramp_down_mw,from_date,to_date"
    units = csv(header, ("g", 1, 100, None, None, DAY), ("g", 1, 100, 5, NEXT, None))
    offers = bids("g,energy,1,100,10", "g,self_schedule,1,90", "g,energy,2,10,10")
    both = joined(load(90, 5), load(90, 5, day=NEXT))
    files = market((90, 5), STANDING, units=units, bids=offers, load=both)
    inputs = day_inputs(read(files), NEXT)
    assert rows_of(inputs) == []
    assert "ramp_down_mw 5" in inputs.standing_offers["lapsed_because"][0]


@pytest.mark.parametrize(
    ("first", "hours", "expected"),
    [
        (date(2026, 3, 7), (24, 23), [*range(1, 24)]),
        (date(2026, 3, 8), (23, 24), [*range(1, 24), 23]),
        (date(2026, 10, 31), (24, 25), [*range(1, 25), 24]),
        (date(2026, 11, 1), (25, 24), [*range(1, 25)]),
    ],
)
def test_hours_repeat_one_for_one_and_the_last_beyond(first, hours, expected):
    later = first + timedelta(1)
    offers = bids(*(f"cheap,energy,{h},60,{h}" for h in range(1, hours[0] + 1)), day=first)
    both = joined(load(*[5] * hours[0], day=first), load(*[5] * hours[1], day=later))
    settings = f'timezone = "America/New_York"\n{STANDING}'
    inputs = day_inputs(read(market(settings=settings, bids=offers, load=both)), later)
    assert rows_of(inputs, columns=["hour", "price"]) == list(enumerate(expected, 1))


def test_a_buyers_bid_stands_but_makes_no_day_that_lacks_its_forecast():
    wants = csv("trade_date,bus,mw,price,participant", (DAY, 1, 10, 99, "Mill"))
    early = joined(bids("cheap,energy,,60,10"), bids("cheap,energy,,60,9", day=NEXT))
    with_load = read(market(settings=STANDING, bids=early, demand_bids=wants))
    buyers_only = read(market(settings=STANDING, bids=early, demand_bids=wants, load=None))
    assert (with_load.dates, buyers_only.dates) == ([DAY], [DAY, NEXT])
    inputs = day_inputs(buyers_only, NEXT)
    assert rows_of(inputs, "demand_bids", ["trade_date", "mw", "price"]) == [(NEXT, 10, 99)]
    assert inputs.standing_offers.rows() == [("Mill", None, "1", DAY, None)]


@seeds(3, 60)
def test_what_stands_is_what_walking_through_the_days_leaves(seed):
    draw, days = random.Random(seed), [DAY + timedelta(n) for n in range(8)]
    units, offers, expected = [("base", 1, 500, 0, "Zed", None, None)], [], {d: {} for d in days}
    for unit in "abc":
        held, owner, size = None, "Ann", 100
        for day in days:
            if draw.random() < 0.15:
                continue  # it does not exist
            if draw.random() < 0.25:
                owner, held = {"Ann": "Bo", "Bo": "Ann"}[owner], None
            size = draw.choice([size, size, 30, 100])
            units.append((unit, 1, size, 0, owner, day, day))
            if draw.random() < 0.35:
                held = draw.choice([0, 20, size]), draw.randrange(50)
                offers.append(bids(f"{unit},energy,,{held[0]},{held[1]}", day=day))
            if held:
                expected[day][unit] = min(held[0], size), held[1]
    files = market(
        settings=STANDING,
        units=csv(UNITS, *draw.sample(units, len(units))),
        bids=joined(bids("base,energy,,500,90"), *offers),
        load=joined(*(load(50, day=day) for day in days)),
    )
    found = read(files)
    assert found.dates == days
    for day in days:
        rows = rows_of(day_inputs(found, day), columns=["unit", "mw", "price"])
        assert {unit: (mw, price) for unit, mw, price in rows} == expected[day] | {
            "base": (500, 90)
        }
