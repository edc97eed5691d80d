"""Tiny markets for the tests of each rule."""

from tests.pcm_core.test_real_market import TWO, two_buses
from tests.support import bids, daily, market

UNITS = "unit,bus,p_max_mw,p_min_mw,condenser\ncheap,1,60,{}\ndear,1,100,{}\n"
STORE = "unit,bus,capacity_mwh,discharge_mw,charge_mw,charge_efficiency,initial_mwh,final_mwh\n"
LINK = "dc_line,from_bus,to_bus,limit_mw\nd,1,2,{}\n"
SPINNING = daily("hour,mw", "1,10")


def offering(*offers, mw=(50,), settings="", **tables):
    return market(mw, settings, bids=bids(*TWO, *offers), **tables)


def storing(cells, *offers, mw=(20, 75), **tables):
    offers = offers or ["s,energy,,20,0"]
    return offering(*offers, mw=mw, storage=f"{STORE}s,1,{cells}\n", **tables)


def needing(*rows):
    return daily("hour,mw,product,zone", *rows)


def linked(limit_mw=20):
    return two_buses(lines="", dc_lines=LINK.format(limit_mw))
