"""What a receipt says of a file, set beside its sender's earlier ones."""

import pytest

from tests.flows.service.days import FAR, QUICK, dates, send
from tests.support import bids, csv, line_with, market, sql, write

DAYS = dates(FAR, 3)
LOAD = "trade_date,hour,bus,mw"
UNITS = f"""unit,bus,p_max_mw,participant,from_date,to_date
cheap,1,600,Ann,,{DAYS[1]}
cheap,1,600,Cy,{DAYS[2]},
"""
WANTS = "trade_date,bus,mw,price"


@pytest.fixture
def town(tmp_path):
    files = market(
        (0, 0),
        QUICK + "standing_offers = true",
        units=UNITS,
        bids=bids("cheap,energy,,30,21.5", "cheap,energy,,60,23.25", "cheap,reserve,,5,2", day=FAR),
        load=csv(f"{LOAD},participant", (FAR, 1, 1, 50, "Town"), (FAR, 2, 1, 0.5, "Town")),
        demand_bids=csv(f"{WANTS},participant", (FAR, 1, 10, 80, "Town")),
    )
    return write(tmp_path / "m", files)


def jumps(done):
    assert done.code == 0, done.err
    return [line for line in done.out.splitlines() if " times " in line]


def offer(*blocks, day=DAYS[1]):
    return bids(*(f"cheap,energy,,{block}" for block in blocks), day=day)


def load(first, second, day=DAYS[1]):
    return csv(LOAD, (day, 1, 1, first), (day, 2, 1, second))


@pytest.mark.parametrize(
    ("who", "text", "figures"),
    [
        ("Ann", offer("30,21.5", "60,232.5"), ["232.5", "23.25", FAR]),
        ("Ann", offer("30,2.15", "60,23.25", day=FAR), ["2.15", "21.5"]),
        ("Ann", offer("590,22"), ["590", "60"]),
        ("Town", load(490, 0.5), ["490", "50", "hour 1"]),
        ("Town", load(0.05, 0.5), ["0.05", "1,000 times"]),
        ("Town", csv(WANTS, (DAYS[2], 1, 10, 800)), ["800", "80"]),
    ],
)
def test_a_slip_of_a_digit_draws_one_warning(town, who, text, figures):
    (warning,) = jumps(send(town, text, "--participant", who))
    assert line_with(warning, "Warning", *figures)


def test_usual_changes_draw_none(town):
    assert not jumps(send(town, offer("20,0", "200,60"), "--participant", "Ann"))
    assert not jumps(send(town, offer("0"), "--participant", "Ann"))
    assert not jumps(send(town, load(120, 5), "--participant", "Town"))
    assert not jumps(send(town, load(400, 0, day=DAYS[2]), "--participant", "Town"))


def test_a_new_owner_is_told_nothing_of_the_last_ones_offer(town):
    done = send(town, offer("6,999", day=DAYS[2]), "--participant", "Cy")
    assert not jumps(done)
    assert line_with(done.out, "adds the offer") and "reserve" not in done.out


def test_a_receipt_says_what_a_standing_offer_loses(town):
    said = send(town, offer("60,22"), "--participant", "Ann").out
    assert line_with(said, "replaces the whole day's offer of unit cheap")
    assert line_with(said, "drops reserve")


def test_a_participants_own_load_need_not_name_it(town):
    with_a_total = load(50, 1) + "Total,,,51\n"
    assert "no bids" not in (said := send(town, with_a_total, "--participant", "Town")).out
    assert said.code == 0, said.err
    some = csv(f"{LOAD},participant", (DAYS[2], 1, 1, 50, "Town"), (DAYS[2], 2, 1, 1, None))
    assert send(town, some, "--participant", "Town").code == 0
    assert sql(town, "SELECT participant, count(*) FROM submitted_load GROUP BY 1") == [("Town", 4)]
    assert send(town, some.replace("Town", "load"), "--participant", "Town").code == 2
