"""Tiny markets for the tests of each rule."""

from dataclasses import replace

import polars as pl

from pcm_core.clearing import settle_day, solve_day
from pcm_schemas.inputs import CARRIED
from tests.pcm_core.test_real_market import TWO, two_buses
from tests.support import bids, csv, daily, inputs_of, market, papers_options

DAILY = 'uplift = "daily"'
UNITS = "unit,bus,p_max_mw,p_min_mw,condenser\ncheap,1,60,{}\ncostly,1,100,{}\n"
STORAGE = "unit,bus,capacity_mwh,discharge_mw,charge_mw,charge_efficiency,initial_mwh,final_mwh\n"
LINK = "dc_line,from_bus,to_bus,limit_mw\nd,1,2,{}\n"
SPINNING = daily("hour,mw", "1,10")


def offering(*offers, mw=(50,), settings="", **tables):
    return market(mw, settings, bids=bids(*TWO, *offers), **tables)


def storing(cells, *offers, mw=(20, 75), **tables):
    offers = offers or ["s,energy,,20,0"]
    return offering(*offers, mw=mw, storage=f"{STORAGE}s,1,{cells}\n", **tables)


def with_third(*offers, mw=(50,), settings="", price=40, tables=None, **columns):
    """Beside `cheap` and `costly`, `u` offers 50 MW. `columns` are its own in units.csv."""
    blank = [None] * len(columns)
    rows = ("cheap", 1, 60, *blank), ("costly", 1, 100, *blank), ("u", 1, 50, *columns.values())
    tables = {"units": csv(",".join(["unit,bus,p_max_mw", *columns]), *rows), **(tables or {})}
    return offering(f"u,energy,,50,{price}", *offers, mw=mw, settings=settings, **tables)


def unaudited(files, *carried, **options):
    """Inputs with these rows of `carried`, and their result: by default, bcm's with dual prices."""
    inputs = replace(inputs_of(files), carried=pl.DataFrame(list(carried), CARRIED, orient="row"))
    options = papers_options(**{"mechanism": "bcm", "pricing": "dual", **options})
    return inputs, settle_day(solve_day(inputs, options))


def claiming(result, **figures):
    return replace(result, summary=result.summary.model_copy(update=figures))


def needing(*rows):
    return daily("hour,mw,product,zone", *rows)


def linked(limit_mw=20):
    return two_buses(lines="", dc_lines=LINK.format(limit_mw))
