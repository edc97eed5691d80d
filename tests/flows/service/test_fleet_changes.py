"""Sales, retirements and standing offers in a market that is running."""

import random
from datetime import timedelta

import pytest

from pcm.pipeline import Pipeline
from pcm.request import Request
from tests.flows.service.days import FAR, QUICK, dates, lmps, public, send, states
from tests.support import (
    DAY,
    bids,
    csv,
    joined,
    line_with,
    load,
    market,
    pcm,
    seeds,
    sql,
    succeed,
    write,
)

STANDING = "standing_offers = true\n"
UNITS = "unit,bus,p_max_mw,participant,from_date,to_date"
COSTLY = ("costly", 1, 100, "Bo", None, None)
AHEAD, PAST = dates(FAR, 3), dates(DAY, 3)


def fleet(*cheap):
    """Each row of the cheap unit is its p_max_mw, owner and dates."""
    return csv(UNITS, *(("cheap", 1, *row) for row in cheap), COSTLY)


def cheap(price, day, mw=60):
    return bids(f"cheap,energy,,{mw},{price}", day=day)


def opened(tmp_path, days, settings=STANDING, offered_on=1, units=None):
    offers = [bids("cheap,energy,,60,10", "costly,energy,,100,30", day=day) for day in days]
    files = market(
        settings=QUICK + settings,
        papers=False,
        units=units or fleet((60, "Ann", None, None)),
        bids=joined(*offers[:offered_on]),
        load=joined(*(load(50, day=day) for day in days)),
    )
    return write(tmp_path / "m", files)


def rerun_as_the_service_does(folder):
    Pipeline(Request(folder=folder)).clear_pending(lambda: None)


def test_a_new_offer_reruns_just_the_open_days_that_it_reaches(tmp_path):
    days = dates(FAR, 4)
    folder = opened(tmp_path, days)
    assert send(folder, cheap(14, days[3])).code == 0
    succeed("clear", folder)
    assert send(folder, cheap(12, days[1]), "--participant", "Ann").code == 0
    assert states(folder) == ["cleared", "pending", "pending", "cleared"]
    succeed("clear", folder, "--date", days[1])
    assert lmps(folder) == [10, 12, 12, 14]
    stood = """SELECT trade_date, offered_for FROM current_runs JOIN input_standing_offers
        USING (input_hash) WHERE unit = 'cheap'"""
    assert sql(folder, stood) == [(days[2], days[1])]

    succeed("void", folder, 2, "--why", "in error")
    assert states(folder) == ["cleared", "pending", "pending", "cleared"]
    succeed("audit", folder)


def test_the_advice_reaches_the_cleared_days_after_an_offer_for_a_day_with_no_load(tmp_path):
    folder = opened(tmp_path, AHEAD[::2])
    succeed("clear", folder)
    advice = line_with(send(folder, cheap(12, AHEAD[1])).out, "pcm clear")
    succeed("clear", folder, *advice.partition("with ")[2].partition(" to update")[0].split())
    assert lmps(folder) == [10, 12]


def test_offers_stand_after_their_final_days_leave_the_folder(tmp_path):
    folder = opened(tmp_path, PAST)
    (folder / "bids.csv").write_text(joined(bids("costly,energy,,100,30"), cheap(10, PAST[1], 0)))
    assert send(folder, cheap(10, PAST[0])).code == 0
    succeed("clear", folder, "--to", PAST[1])
    succeed("finalize", folder)
    (folder / "bids.csv").unlink()
    (folder / "load.csv").write_text(load(50, day=PAST[2]))
    succeed("clear", folder)
    assert lmps(folder) == [10, 30, 30]  # the withdrawal stands, and not the older submission


@pytest.mark.slow
def test_an_offer_stands_after_it_alone_leaves_a_final_day(tmp_path):
    folder = opened(tmp_path, PAST[:2])
    succeed("clear", folder)
    succeed("finalize", folder, "--date", DAY)
    (folder / "bids.csv").write_text(bids("costly,energy,,100,30"))
    assert states(folder) == ["final", "cleared"]


def test_a_day_on_which_no_offer_stands_is_not_cleared(tmp_path):
    units = csv(
        UNITS,
        ("cheap", 1, 60, "Ann", None, DAY),
        (*COSTLY[:-1], DAY),
        ("new", 1, 9, "Cy", None, None),
    )
    folder = opened(tmp_path, PAST[:2], STANDING + "load_shed_price = 900\n", units=units)
    done = pcm("clear", folder)
    assert done.code == 2 and line_with(done.err, PAST[1], "no bids")
    assert lmps(folder) == [10]


def test_a_date_with_faults_holds_up_the_days_that_would_stand_on_it(tmp_path):
    days = dates(DAY, 4)
    settings = f'timezone = "UTC"\nlook_ahead_hours = 1\n{STANDING}'
    offers = joined(cheap(10, days[0]), cheap("ten", days[2]))
    whole_days = joined(*(load(*[50] * 24, day=day) for day in days))
    folder = write(tmp_path, market(settings=QUICK + settings, bids=offers, load=whole_days))
    done = pcm("clear", folder, "--date", days[3])
    assert done.code == 2 and line_with(done.err, "bids.csv row 3")
    assert lmps(folder) == []


def test_a_row_that_starts_later_reruns_no_day(tmp_path):
    folder, then = opened(tmp_path, AHEAD), AHEAD[-1] + timedelta(1)
    succeed("clear", folder)
    (folder / "units.csv").write_text(fleet((60, "Ann", None, AHEAD[-1]), (40, "Cy", then, None)))
    assert states(folder) == ["cleared"] * 3
    (folder / "units.csv").write_text(
        fleet((60, "Ann", None, AHEAD[1]), (40, "Ann", AHEAD[2], None))
    )
    assert states(folder) == ["cleared", "cleared", "pending"]


@pytest.mark.parametrize("later", [[], [(60, "Cy", AHEAD[1], None)]], ids=["retired", "sold"])
@pytest.mark.parametrize("settings", ["", STANDING])
def test_an_offer_sent_ahead_lapses_when_the_unit_is_gone(tmp_path, later, settings):
    folder = opened(tmp_path, AHEAD, settings)
    others = joined(*(bids("costly,energy,,100,30", day=day) for day in AHEAD))
    (folder / "bids.csv").write_text(others)
    ahead = joined(*(cheap(10, day) for day in AHEAD[:2]))
    assert send(folder, ahead, "--participant", "Ann").code == 0
    (folder / "units.csv").write_text(fleet((60, "Ann", None, AHEAD[0]), *later))
    assert line_with(pcm("check", folder).err, "submission 1", "cheap", AHEAD[1])
    succeed("clear", folder)
    assert lmps(folder) == [10, 30, 30]


def test_an_offer_does_not_stand_for_an_owner_that_was_written_over(tmp_path):
    folder = opened(tmp_path, PAST[:2])
    succeed("clear", folder, "--date", DAY)
    (folder / "units.csv").write_text(fleet((60, "Cy", None, None)))
    succeed("clear", folder, "--date", PAST[1])
    assert lmps(folder) == [10, 30]
    assert states(folder) == ["cleared"] * 2


@pytest.mark.parametrize(
    "edits",
    [
        {"units.csv": fleet((60, "Ann", None, DAY), (60, "Cy", PAST[1], None))},
        {"units.csv": fleet((60, "Ann", None, DAY), (20, "Ann", PAST[1], None))},
        {"units.csv": fleet((60, "Ann", None, DAY))},
        {"market.toml": f'timezone = "UTC"\nhours = 1\n{QUICK}'},
    ],
    ids=["sold", "derated", "retired", "turned off"],
)
def test_days_that_have_begun_keep_their_offers(tmp_path, edits):
    folder = opened(tmp_path, PAST)
    others = joined(*(bids("costly,energy,,100,30", day=day) for day in PAST))
    (folder / "bids.csv").write_text(joined(cheap(10, DAY), others))
    assert send(folder, cheap(11, PAST[2]), "--participant", "Ann", "--late", "phoned").code == 0
    succeed("clear", folder)
    write(folder, edits)
    assert states(folder) == ["cleared"] * 3


@pytest.mark.slow
def test_days_that_have_begun_keep_standing_offers_when_the_setting_goes(tmp_path):
    folder = opened(tmp_path, [*PAST, FAR], STANDING + "load_shed_price = 900\n")
    succeed("clear", folder)
    toml = folder / "market.toml"
    toml.write_text(toml.read_text().replace(STANDING, ""))
    assert states(folder) == ["cleared"] * 3 + ["withdrawn"]
    assert public(folder) == [(10,)] * 3

    assert send(folder, cheap(12, DAY)).code == 0
    assert states(folder) == ["pending"] * 3 + ["withdrawn"]
    rerun_as_the_service_does(folder)
    assert lmps(folder) == [12] * 3

    done = pcm("clear", folder, "--date", PAST[1])  # which takes up the setting
    assert done.code == 2 and line_with(done.err, PAST[1], "no bids")
    assert lmps(folder) == [12] * 3


@pytest.mark.slow
@pytest.mark.parametrize("last_owner", ["Cy", "Ann"])
def test_a_day_that_has_begun_falls_back_on_no_offer_from_before_a_sale(tmp_path, last_owner):
    owners = (60, "Ann", None, DAY), (60, "Cy", PAST[1], PAST[1]), (60, last_owner, PAST[2], None)
    folder = opened(tmp_path, PAST, units=fleet(*owners))
    (folder / "load.csv").write_text(load(50, day=PAST[2]))
    assert send(folder, cheap(12, PAST[2])).code == 0
    succeed("clear", folder)
    succeed("void", folder, 1, "--why", "in error")
    rerun_as_the_service_does(folder)
    assert lmps(folder) == [30]
    assert states(folder) == ["cleared"]


def test_each_owner_may_offer_only_its_own_days(tmp_path):
    units = fleet((60, "Ann", None, AHEAD[0]), (60, "Cy", AHEAD[1], None))
    folder = opened(tmp_path, AHEAD, units=units)
    for who, own, other in (("Ann", *AHEAD[:2]), ("Cy", *AHEAD[1::-1])):
        refused = send(folder, cheap(9, other), "--participant", who)
        assert refused.code == 2 and line_with(refused.err, "row 2, unit", other, own)
        assert send(folder, cheap(9, own), "--participant", who).code == 0
    assert sql(folder, "SELECT count(*) FROM submitted_bids") == [(2,)]


def test_a_unit_keeps_its_state_across_a_sale_and_each_owner_is_paid(tmp_path):
    units = fleet((60, "Ann", None, DAY), (55, "Cy", PAST[1], None))
    folder = opened(tmp_path, PAST[:2], "", units=units)
    offers = (bids("cheap,energy,,55,10", "cheap,startup,,,100", day=day) for day in PAST[:2])
    (folder / "bids.csv").write_text(joined(*offers))
    succeed("clear", folder)
    paid = "SELECT participant, sum(amount) FROM current_settlements WHERE resource = 'cheap'"
    assert sql(folder, f"{paid} GROUP BY 1 ORDER BY 1") == [("Ann", 600), ("Cy", 500)]


def test_an_outage_of_a_unit_is_the_operators_to_submit(tmp_path):
    folder = opened(tmp_path, AHEAD[:1], "")
    derated = csv("trade_date,unit,derated_mw", (FAR, "cheap", 40))
    assert send(folder, derated, "--participant", "Ann").code == 2
    assert line_with(send(folder, derated).out, "adds the outages of unit cheap")
    out = csv("trade_date,unit", (FAR, "costly"))
    assert send(folder, out).code == 0
    assert "product" in send(folder, csv("trade_date,unit,Typ", (FAR, "costly", "energy"))).err
    again = send(folder, csv("trade_date,unit,derated_mw", (FAR, "costly", 90))).out
    assert line_with(again, "replaces the whole day's outages of unit costly")
    succeed("clear", folder)
    assert sql(folder, "SELECT energy_mw FROM current_schedules ORDER BY unit") == [(40,), (10,)]


@pytest.mark.slow
def test_a_late_offer_for_an_earlier_day_that_fails_the_rerun_holds_up_no_release(tmp_path):
    folder = opened(tmp_path, PAST[1:2], STANDING + "approval = true\n")
    (folder / "bids.csv").write_text(cheap(10, DAY))
    succeed("clear", folder)
    assert send(folder, cheap(10, DAY, 5), "--participant", "Ann", "--late", "phoned").code == 0
    assert pcm("clear", folder).code == 3
    succeed("approve", folder)
    assert public(folder) == [(10,)]


@pytest.mark.slow
def test_a_begun_day_keeps_an_offer_whose_own_date_is_later_given_to_another_owner(tmp_path):
    folder = opened(tmp_path, PAST[::2])
    assert send(folder, cheap(11, PAST[1]), "--participant", "Ann", "--late", "phoned").code == 0
    succeed("clear", folder)
    (folder / "units.csv").write_text(fleet((60, "Ann", None, DAY), (60, "Cy", PAST[1], None)))
    assert (states(folder), lmps(folder)) == (["cleared"] * 2, [10, 11])


@pytest.mark.slow
def test_a_receipt_quotes_no_price_of_an_owner_that_was_written_over(tmp_path):
    folder = opened(tmp_path, AHEAD)
    assert "123.45" in send(folder, cheap(123.45, FAR), "--participant", "Ann").out
    (folder / "units.csv").write_text(fleet((60, "Cy", None, None)))
    done = send(folder, cheap(1, FAR), "--participant", "Cy")
    assert done.code == 0 and "123.45" not in done.out


@pytest.mark.parametrize(
    ("later", "tidied"),
    [
        ([(60, "Cy", PAST[1], None)], [(60, "Ann", None, None)]),
        pytest.param([(60, "Cy", PAST[1], None)], [(60, "Cy", None, None)], marks=pytest.mark.slow),
        pytest.param([], [(60, "Ann", None, None)], marks=pytest.mark.slow),
        pytest.param([], [], marks=pytest.mark.slow),
    ],
    ids=["sale undone", "dates dropped", "retirement undone", "row deleted"],
)
@pytest.mark.parametrize("settings", [pytest.param("", marks=pytest.mark.slow), STANDING])
def test_an_offer_that_lapsed_on_a_begun_day_stays_lapsed(tmp_path, later, tidied, settings):
    folder = opened(tmp_path, PAST, settings)
    others = joined(*(bids("costly,energy,,100,30", day=day) for day in PAST))
    (folder / "bids.csv").write_text(others)
    ahead = joined(*(cheap(10, day) for day in PAST[:2]))
    assert send(folder, ahead, "--participant", "Ann", "--late", "phoned").code == 0
    (folder / "units.csv").write_text(fleet((60, "Ann", None, DAY), *later))
    succeed("clear", folder)
    (folder / "units.csv").write_text(fleet(*tidied))
    assert states(folder) == ["cleared"] * 3

    raised = joined(*(bids("costly,energy,,100,31", day=day) for day in PAST))
    assert send(folder, raised).code == 0
    rerun_as_the_service_does(folder)
    assert (states(folder), lmps(folder)) == (["cleared"] * 3, [10, 31, 31])


@seeds(0, 32)
def test_no_edit_of_the_fleet_leaves_a_begun_day_pending(tmp_path, seed):
    rng, days = random.Random(seed), dates(DAY, 4)
    folder = opened(tmp_path, days, rng.choice(["", STANDING, STANDING]))
    others = joined(*(bids("costly,energy,,100,30", day=day) for day in days))
    (folder / "bids.csv").write_text(others)

    def offer(who, on):
        sent = joined(*(cheap(rng.randrange(1, 29), day) for day in on))
        assert send(folder, sent, *["--participant", who] * bool(who), "--late", "phoned").code == 0

    def edit_fleet():
        owners = [rng.choice(["Ann", "Cy", None]) for _ in days]
        rows = [(60, owner, day, day) for owner, day in zip(owners, days) if owner]
        (folder / "units.csv").write_text(fleet(*rows))
        return owners

    for who in "Ann", rng.choice(["Ann", None]):
        offer(who, rng.sample(days, 2))
    while not any(owners := edit_fleet()):
        pass
    owner, day = rng.choice([(owner, day) for owner, day in zip(owners, days) if owner])
    offer(owner, [day])
    succeed("clear", folder)

    for undated in [(60, "Ann", None, None)], [(60, "Cy", None, None)], []:
        edit_fleet()
        assert states(folder) == ["cleared"] * 4
        (folder / "units.csv").write_text(fleet(*undated))
        assert states(folder) == ["cleared"] * 4


def late(folder, rows, who):
    assert send(folder, rows, "--participant", who, "--late", "phoned").code == 0


@pytest.mark.slow
def test_the_offers_of_an_owner_that_was_written_over_count_on_begun_days(tmp_path):
    folder = opened(tmp_path, PAST[:2])
    succeed("clear", folder)
    (folder / "units.csv").write_text(fleet((60, "Cy", None, None)))
    succeed("clear", folder)
    for price in 12, 14:
        late(folder, cheap(price, DAY), "Cy")
        late(folder, bids(f"costly,energy,,100,{20 + price}"), "Bo")
        rerun_as_the_service_does(folder)
        assert (states(folder), lmps(folder)) == (["cleared"] * 2, [price] * 2)
    succeed("void", folder, 3, "--why", "in error")
    rerun_as_the_service_does(folder)
    assert lmps(folder) == [12, 12]


@pytest.mark.slow
def test_a_void_brings_back_no_lapsed_offer_although_it_was_the_same(tmp_path):
    folder = opened(tmp_path, PAST[:2], "")
    others = joined(*(bids("costly,energy,,100,30", day=day) for day in PAST[:2]))
    (folder / "bids.csv").write_text(others)
    late(folder, cheap(10, PAST[1]), "Ann")
    (folder / "units.csv").write_text(fleet((60, "Ann", None, DAY), (60, "Cy", PAST[1], None)))
    late(folder, cheap(10, PAST[1]), "Cy")
    succeed("clear", folder)
    (folder / "units.csv").write_text(fleet((60, "Cy", None, None)))
    succeed("void", folder, 2, "--why", "in error")
    rerun_as_the_service_does(folder)
    assert lmps(folder) == [30, 30]


@pytest.mark.slow
def test_new_dates_take_no_inherited_offer_from_a_begun_day_until_it_is_cleared(tmp_path):
    folder = opened(tmp_path, PAST[:1], "")
    late(folder, cheap(12, DAY), "Ann")
    (folder / "units.csv").write_text(fleet((60, "Cy", None, None)))
    succeed("clear", folder)
    (folder / "units.csv").write_text(fleet((60, "Cy", None, FAR)))
    assert (states(folder), lmps(folder)) == (["cleared"], [12])
    succeed("clear", folder)
    assert (states(folder), lmps(folder)) == (["cleared"], [10])


BACKDATED = fleet((60, "Ann", None, DAY - timedelta(1)), (60, "Cy", DAY, None))


@pytest.mark.parametrize(
    "sold",
    [BACKDATED, pytest.param(fleet((60, "Cy", None, None)), marks=pytest.mark.slow)],
    ids=["backdated", "written over"],
)
def test_no_owner_is_paid_on_the_late_offer_of_the_next(tmp_path, sold):
    folder = opened(tmp_path, PAST[:1], "")
    paid = "SELECT participant, amount FROM current_settlements WHERE resource = 'cheap' AND amount"
    succeed("clear", folder)
    (folder / "units.csv").write_text(sold)
    done = send(folder, cheap(20, DAY), "--participant", "Cy", "--late", "phoned")
    rerun_as_the_service_does(folder)
    assert sql(folder, paid) == [("Ann", 500)]
    assert done.code == 2 and line_with(done.err, "row 2, unit", DAY, "cheap", "pcm clear")
    assert "Ann" not in done.out + done.err

    succeed("clear", folder, "--date", DAY)
    late(folder, cheap(20, DAY), "Cy")
    rerun_as_the_service_does(folder)
    assert sql(folder, paid) == [("Cy", 1000)]


@pytest.mark.slow
def test_a_late_offer_stands_on_no_begun_day_of_an_earlier_owner(tmp_path):
    folder = opened(tmp_path, PAST[:2])
    succeed("clear", folder)
    (folder / "units.csv").write_text(fleet((60, "Cy", None, None)))
    succeed("clear", folder, "--date", DAY)
    done = send(folder, cheap(20, DAY), "--participant", "Cy", "--late", "phoned")
    rerun_as_the_service_does(folder)
    paid = "SELECT participant, amount FROM current_settlements WHERE resource = 'cheap' AND amount"
    assert sql(folder, f"{paid} ORDER BY trade_date") == [("Cy", 500), ("Ann", 500)]
    assert done.code == 2 and line_with(done.err, "row 2, unit", PAST[1], "pcm clear")


def is_refused_to_cy_and_doubted(folder, day, kept_on):
    refused = send(folder, cheap(20, day), "--participant", "Cy", "--late", "phoned")
    taken = send(folder, cheap(20, day))
    advice = "cheap", f"pcm clear with --from {kept_on} --to {kept_on}"
    return refused.code == 2 and line_with(refused.err, *advice) and line_with(taken.out, *advice)


@pytest.mark.slow
def test_a_withdrawn_day_keeps_its_owner_from_a_late_offer(tmp_path):
    folder = opened(tmp_path, PAST[:2], "", offered_on=2)
    succeed("clear", folder)
    write(folder, {"load.csv": load(50, day=PAST[1]), "units.csv": BACKDATED})
    assert states(folder)[0] == "withdrawn"
    assert is_refused_to_cy_and_doubted(folder, DAY, kept_on=DAY)


@pytest.mark.slow
def test_a_late_offer_for_a_date_with_no_run_displaces_none_of_another_owner(tmp_path):
    folder = opened(tmp_path, PAST[::2])
    succeed("clear", folder)
    (folder / "units.csv").write_text(fleet((60, "Ann", None, DAY), (60, "Cy", PAST[1], None)))
    assert is_refused_to_cy_and_doubted(folder, PAST[1], kept_on=PAST[2])


@pytest.mark.slow
def test_a_late_offer_takes_the_place_of_none_that_lapsed_at_the_cap(tmp_path):
    folder = opened(tmp_path, PAST[1:2], STANDING + "price_cap = 500\n")
    late(folder, cheap(400, DAY), "Ann")
    toml = folder / "market.toml"
    toml.write_text(toml.read_text().replace("500", "300"))
    (folder / "bids.csv").write_text(bids("costly,energy,,100,30", day=PAST[1]))
    succeed("clear", folder)
    assert lmps(folder) == [30]
    toml.write_text(toml.read_text().replace("300", "500"))
    (folder / "units.csv").write_text(BACKDATED)
    assert is_refused_to_cy_and_doubted(folder, DAY, kept_on=PAST[1])


@pytest.mark.slow
def test_a_begun_day_takes_no_late_offer_of_a_unit_that_it_lacks(tmp_path):
    folder = opened(tmp_path, PAST[:1], "", units=fleet())
    (folder / "bids.csv").write_text(bids("costly,energy,,100,30"))
    succeed("clear", folder)
    (folder / "units.csv").write_text(fleet((60, "Cy", None, None)))
    assert is_refused_to_cy_and_doubted(folder, DAY, kept_on=DAY)


@pytest.mark.slow
def test_a_seller_may_send_a_late_offer_for_a_day_before_its_sale(tmp_path):
    folder = opened(tmp_path, PAST, units=fleet((60, "Ann", None, DAY), (60, "Cy", PAST[1], None)))
    late(folder, cheap(20, PAST[2]), "Cy")
    succeed("clear", folder)
    late(folder, cheap(12, DAY), "Ann")
    rerun_as_the_service_does(folder)
    assert lmps(folder) == [12, 30, 20]


@pytest.mark.slow
def test_the_operator_is_told_whom_a_begun_day_pays_on_its_offer(tmp_path):
    folder = opened(tmp_path, PAST[:1], "")
    succeed("clear", folder)
    (folder / "units.csv").write_text(BACKDATED)
    assert line_with(send(folder, cheap(20, DAY)).out, "Warning", DAY, "cheap", "pcm clear")
    succeed("clear", folder)
    succeed("finalize", folder)
    (folder / "units.csv").write_text(fleet((60, "Ann", None, None)))
    done = send(folder, cheap(20, DAY), "--participant", "Ann", "--late", "phoned")
    assert line_with(done.err, "is final") and "pcm clear" not in done.err


def test_a_clear_that_reuses_its_run_still_takes_up_the_dates(tmp_path, monkeypatch):
    folder = opened(tmp_path, PAST[:1], "")
    succeed("clear", folder)
    (folder / "units.csv").write_text(BACKDATED)
    with monkeypatch.context() as on_the_day_before:
        on_the_day_before.setattr("pcm.store.begun.has_begun", lambda *_: False)
        late(folder, cheap(20, DAY), "Cy")
    (folder / "units.csv").write_text(fleet((60, "Ann", None, DAY), (60, "Cy", PAST[1], None)))
    states(folder)  # which fills the cache of input hashes
    succeed("clear", folder)
    assert (states(folder), lmps(folder)) == (["cleared"], [10])
    assert "Warning" not in send(folder, cheap(11, DAY)).out


@pytest.mark.slow
def test_an_offer_stands_on_a_begun_day_by_the_dates_of_its_last_clear(tmp_path):
    units = fleet((60, "Ann", None, PAST[1]), (60, "Cy", PAST[2], None))
    folder = opened(tmp_path, PAST[::2], units=units)
    succeed("clear", folder)
    (folder / "units.csv").write_text(fleet((60, "Ann", None, DAY), (60, "Cy", PAST[1], None)))
    succeed("clear", folder)
    late(folder, cheap(20, PAST[1]), "Cy")
    rerun_as_the_service_does(folder)
    assert lmps(folder) == [10, 20]


def forget_kept_dates(folder):
    with Request(folder=folder).store.change() as session:
        session.run("DROP TABLE kept_dates; UPDATE store_format SET version = 12")


@pytest.mark.slow
def test_a_store_that_kept_no_dates_takes_the_folders(tmp_path):
    folder = opened(tmp_path, PAST[:2], "", offered_on=2)
    late(folder, cheap(12, PAST[1]), "Ann")
    (folder / "units.csv").write_text(fleet((60, "Ann", None, DAY), (60, "Cy", PAST[1], None)))
    succeed("clear", folder)
    forget_kept_dates(folder)
    (folder / "units.csv").write_text(fleet((60, "Cy", None, None)))
    assert (states(folder), lmps(folder)) == (["cleared"] * 2, [10, 10])


@pytest.mark.slow
def test_a_store_that_kept_no_dates_takes_no_sale_that_its_run_lacks(tmp_path):
    folder = opened(tmp_path, PAST[:1], "")
    late(folder, cheap(12, DAY), "Ann")
    succeed("clear", folder)
    (folder / "units.csv").write_text(BACKDATED)
    rerun_as_the_service_does(folder)
    assert sql(folder, "SELECT count(*) FROM market_units") == [(3,)]
    forget_kept_dates(folder)
    assert (states(folder), lmps(folder)) == (["cleared"], [12])
