"""A participant's explanations hold its own data and the public's, and nothing of a rival's."""

import random
import re
from datetime import timedelta

import pytest

from pcm.store.database import store_in
from pcm.store.visible import visible_tables
from tests.flows.service.days import FAR, on_days
from tests.real_market import files_of, real_tables
from tests.support import (
    DAY,
    bids,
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

ME = "--participant", "Ann"
NEXT = DAY + timedelta(1)


def planted(seed):
    """Ann has u0, u1 and perhaps the storage unit. Every rival's name has `zz` in it.

    Each rival's price has a fraction of its own, and so does each MW figure.
    """
    tables, draw = real_tables(seed, units=5, ramps=True), random.Random(seed)
    mine = {"u0", "u1", *["s"] * (seed % 2)}
    secrets = []
    for row in (*tables["units"], *tables["storage"]):
        row["participant"] = "Ann" if row["unit"] in mine else "Bozz"
    for row in tables["units"]:
        row["fast_start"] = draw.random() < 0.6
    for row in tables["bids"]:
        if row["unit"] not in mine and "price" in row:
            row["price"] += 0.137
            secrets.append(row["price"])
    tables["outages"].append({"unit": "u2", "hour": 2, "derated_mw": 33.777})
    tables["outages"].append({"unit": "u1", "hour": 3, "derated_mw": 30})
    for row in tables["demand_bids"]:
        row |= {"participant": "millzz", "price": row["price"] + 0.137}
        secrets.append(row["price"])
    for row in (*tables["units"], *tables["storage"], *tables["bids"], *tables["outages"]):
        if row.get("unit", "u0") not in mine:
            row["unit"] += "zz"
    return files_of(tables), sorted(mine), [*secrets, 33.777]


def numbers(text):
    return {abs(float(n.replace(",", ""))) for n in re.findall(r"\d[\d,]*\.\d+", text)}


def check_nothing_leaks(folder, seed, buses, *flags):
    files, mine, secrets = planted(seed)
    succeed("clear", write(folder, files), *flags)
    asked = [[], *(["--unit", unit] for unit in mine)]
    asked += [["--bus", bus, "--hour", 1 + int(bus) % 3] for bus in buses]
    said = "".join(succeed("explain", folder, *ME, *words) for words in asked)
    for words in (["--unit", "u2z"], ["--bus", "9", "--hour", 1], ["--participant", "Boz"]):
        done = pcm("explain", folder, *ME, *words)
        assert done.code == 2
        said += done.out + done.err
    with store_in(folder, None).read() as session:
        said += str([frame.rows() for frame in visible_tables(session, [1], "Ann").values()])
    assert "zz" not in said and "baseline" not in said and "status" not in said
    # An offer that sets a price is public as that price, and so is any MW that only fills a gap.
    prices = "SELECT unnest([lmp, energy, congestion]) FROM prices UNION "
    prices += " UNION ".join(
        f"SELECT {name} FROM {table}"
        for name, table in [
            ("shadow_price", "reserve_requirements"),
            ("shadow_price", "binding_limits"),
            ("price", "reserve_awards"),
        ]
    )
    public = {round(abs(price), 3) for (price,) in sql(folder, prices)}
    totals = {float(n) for n in sql(folder, "SELECT payment, bid_cost FROM runs")[0]}
    sealed = {round(abs(n), 3) for n in secrets} - public
    assert sealed and not (sealed | totals) & numbers(said)
    # The same search does find them in the operator's view.
    theirs = succeed("explain", folder, "--unit", "u2zz")
    assert "Bozz" in theirs and 33.777 in numbers(theirs)
    return mine


def test_no_rival_shows(tmp_path):
    check_nothing_leaks(tmp_path, 0, "2", "--mechanism", "bcm", "--pricing", "fast_start")
    assert "released" in pcm("explain", tmp_path, *ME, "--run", 2).err


@pytest.mark.parametrize("mechanism", ["bcm", "pcm"])
@pytest.mark.parametrize("pricing", ["dual", "fast_start", "candidate"])
@seeds(0, 2)
def test_no_rival_shows_under_any_rule(tmp_path, seed, pricing, mechanism):
    flags = "--mechanism", mechanism, "--pricing", pricing
    for unit in check_nothing_leaks(tmp_path, seed, "135", *flags):
        # Its own data alone gives the same figures and tables as the whole market's.
        own, whole = (succeed("explain", tmp_path, "--unit", unit, *who) for who in (ME, ()))
        assert all(line in whole for line in own.splitlines()[1:])


@pytest.mark.slow
def test_only_released_runs(tmp_path):
    succeed("clear", write(tmp_path, on_days(DAY, FAR)))
    ann = "explain", tmp_path, "--participant", "Ann Ltd"
    assert line_with(succeed(*ann), str(DAY), "run 1")
    for words in (["--run", 2], ["--run", 3], ["--date", FAR]):
        done = pcm(*ann, *words)
        assert (done.code, done.out) == (2, "") and "released" in done.err


@pytest.mark.slow
def test_the_released_run_stands_while_a_rerun_waits(tmp_path):
    folder = write(tmp_path / "m", on_days(DAY, settings="approval = true\n"))
    ann = "explain", folder, "--participant", "Ann Ltd", "--bus", 1, "--hour", 1
    succeed("clear", folder)
    assert "released" in pcm(*ann).err
    succeed("approve", folder)
    write(folder, {"load.csv": load(70)})
    succeed("clear", folder)
    assert "is 10.00 $/MWh" in succeed(*ann) and pcm(*ann, "--run", 2).code == 2
    succeed("approve", folder)
    assert "is 30.00 $/MWh" in succeed(*ann) and "is 10.00 $/MWh" in succeed(*ann, "--run", 1)


@pytest.mark.slow
def test_a_unit_is_seen_by_whoever_owned_it_that_day(tmp_path):
    """Bo's self-schedule of 87.654 MW makes the unit end Ann's day at 77.654."""
    units = (
        "unit,bus,p_max_mw,ramp_up_mw,participant,from_date,to_date\n"
        f"sold,1,100,10,Ann,,{DAY}\nsold,1,100,10,Bo,{NEXT},\nother,1,200,,Cy,,\n"
    )
    offers = joined(
        bids("sold,energy,,100,41.25", "other,energy,,200,10"),
        bids(
            "sold,energy,,100,43.75",
            "sold,self_schedule,1,87.654",
            "other,energy,,200,10",
            day=NEXT,
        ),
    )
    loads = joined(load(*[100] * 24), load(*[100] * 24, day=NEXT))
    settings = 'timezone = "UTC"\nlook_ahead_hours = 2\nmechanism = "bcm"\n'
    files = market(settings=settings, papers=False, units=units, bids=offers, load=loads)
    succeed("clear", write(tmp_path, files))

    def explained(who, day, unit="sold"):
        return pcm("explain", tmp_path, "--participant", who, "--date", day, "--unit", unit)

    line_with(succeed("explain", tmp_path, "--date", DAY, "--unit", "sold"), "at least 77.654 MW")
    seller, buyer = explained("Ann", DAY).out, explained("Bo", NEXT).out
    assert "41.250" in seller and "changes owner" in seller and "at least 77" not in seller
    assert "43.750" in buyer and "41.25" not in buyer and "Ann" not in buyer
    line_with(explained("Ann", NEXT).err, f"no unit sold on {NEXT}", f"until {DAY}")
    line_with(explained("Bo", DAY).err, f"no unit sold on {DAY}", f"from {NEXT}")
    # A rival's unit is refused in the same words as one that does not exist.
    rivals, nobodys = (explained("Cy", DAY, unit).err for unit in ("sold", "none"))
    assert rivals.replace("sold", "none") == nobodys


@pytest.mark.slow
def test_a_participant_with_only_storage_or_only_load(tmp_path):
    storage = "unit,bus,capacity_mwh,discharge_mw,participant\nS,1,50,20,Ann\n"
    offers = bids("cheap,energy,,60,10", "costly,energy,,100,30", "S,energy,,20,25")
    loads = joined(load(*[50] * 23, 70), load(*[50] * 24, day=NEXT))
    settings = 'timezone = "UTC"\nlook_ahead_hours = 2\nmechanism = "bcm"\n'
    files = market(settings=settings, papers=False, storage=storage, bids=offers, load=loads)
    succeed("clear", write(tmp_path, files))
    line_with(succeed("explain", tmp_path, *ME, "--unit", "S"), "lost $5.00")
    line_with(succeed("explain", tmp_path, *ME, "--bus", 1, "--hour", 24), "S", "25.000", "30.000")
    buyer = "explain", tmp_path, "--participant", "load"
    assert "no units" in succeed(*buyer) and "30.00" in succeed(*buyer, "--bus", 1, "--hour", 24)
