"""A small market over several days, and what the public sees of it."""

import json
from datetime import date, timedelta

import duckdb

from tests.support import (
    bids,
    joined,
    load,
    market,
    pcm,
    sql,
    succeed,
)

FAR = date(2099, 1, 2)
QUICK = 'mechanism = "bcm"\n'
UNITS = "unit,bus,p_max_mw,p_min_mw,participant\ncheap,1,60,20,Ann Ltd\ncostly,1,100,,Bo Inc\n"
OFFERS = "cheap,energy,,60,10", "cheap,startup,,,100", "costly,energy,,100,30"


def public(folder, query="SELECT lmp FROM prices ORDER BY trade_date"):
    with duckdb.connect() as client:
        client.execute(f"ATTACH '{folder / 'market-public.duckdb'}' AS p (READ_ONLY); USE p")
        return client.execute(query).fetchall()


def on_days(*days, settings="", bid_days=None):
    """Cheap runs if the load is 20 MW or more, and pays to start."""
    return market(
        settings=QUICK + settings,
        papers=False,
        units=UNITS,
        bids=joined(*(bids(*OFFERS, day=day) for day in bid_days or days)),
        load=joined(*(load(50, day=day) for day in days)),
    )


def dates(first, count):
    return [first + timedelta(n) for n in range(count)]


def lmps(folder):
    return [
        lmp for (lmp,) in sql(folder, "SELECT lmp FROM current_prices ORDER BY trade_date, hour")
    ]


def states(folder):
    status = json.loads(succeed("status", folder, "--format", "json"))
    return [day["state"] for day in status["days"]]


def send(folder, text, *flags, name="sent.csv"):
    (file := folder.parent / name).write_text(text)
    return pcm("submit", folder, file, *flags)
