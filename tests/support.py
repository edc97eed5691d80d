"""Small markets written as users write them, and ways to run pcm on them."""

import io
import os
import random
import re
import shutil
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import duckdb
import pytest

from pcm.cli.main import main
from pcm.intake.readers.folder import read_market
from pcm_core.clearing import USUAL_EFFORT, audited, settle_day, solve_day
from pcm_schemas.inputs import day_inputs
from pcm_schemas.settings import Options, Settings

ROOT = Path(__file__).parent.parent
DATA = ROOT / "data"
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference cases are absent")
DAY = date(2026, 7, 14)
PCM = [sys.executable, "-P", "-m", "pcm.cli.main"]
PAPERS_RULES = {"pricing": "candidate", "uplift": "hourly", "max_cost_rise": "none"}
BID_COLUMNS = "trade_date,unit,product,hour,mw,price,hours_off"


def csv(header, *rows):
    return "\n".join(
        [header, *(",".join("" if v is None else str(v) for v in r) for r in rows), ""]
    )


def daily(header, *rows):
    return csv(f"trade_date,{header}", *((DAY, row) for row in rows))


def bids(*rows, day=DAY):
    """Each row is `unit,product,hour,mw,price,hours_off`, with blank ends left off."""
    lines = [f"{day},{row}{',' * (5 - row.count(','))}" for row in rows]
    return "\n".join([BID_COLUMNS, *lines, ""])


def offer(price, day=DAY):
    return bids(f"cheap,energy,,60,{price}", day=day)


def load(*hourly_mw, bus="1", day=DAY):
    return csv("trade_date,hour,bus,mw", *[(day, h, bus, mw) for h, mw in enumerate(hourly_mw, 1)])


def joined(*tables):
    return tables[0] + "".join(table.partition("\n")[2] for table in tables[1:])


def papers_options(**options):
    return Options(**{"pricing": "candidate", "max_cost_rise": None, **options})


def or_the_papers(toml):
    """With the paper's rules for whichever of its three settings the text leaves out."""
    unset = [name for name in PAPERS_RULES if not re.search(rf"(?m)^\s*{name}\b", toml)]
    top, *tables = re.split(r"(?m)^(?=\[)", toml)
    return "\n".join([top, *(f'{name} = "{PAPERS_RULES[name]}"' for name in unset), *tables, ""])


def market(hourly_mw=(50,), settings="", papers=True, **tables):
    """A cheap and a costly unit at one bus, with any table replaced.

    It has the paper's rules, or with `papers=False` the defaults, unless `settings` has others.
    """
    files = {
        "buses": "bus\n1\n",
        "units": "unit,bus,p_max_mw,participant\ncheap,1,60,Ann Ltd\ncostly,1,100,Bo Inc\n",
        "bids": bids("cheap,energy,,60,10", "costly,energy,,100,30"),
        "load": load(*hourly_mw),
        **tables,
    }
    toml = (
        settings
        if "timezone" in settings
        else f'timezone = "UTC"\nhours = {len(hourly_mw)}\n{settings}'
    )
    toml = or_the_papers(toml) if papers else toml
    return {"market.toml": toml, **{f"{name}.csv": text for name, text in files.items() if text}}


def days_of(files, count):
    """The same market on several days running."""
    days = [str(DAY + timedelta(n)) for n in range(count)]
    daily = {
        name: joined(*(files[name].replace(str(DAY), d) for d in days))
        for name in ("bids.csv", "load.csv")
    }
    return {**files, **daily}, ["--from", days[0], "--to", days[-1]]


def with_steam(*more_offers, count=1, hourly_mw=(65,), settings="", **tables):
    """Any of `steam0`, `steam1` and so on takes the price from 30 to 10, for $50 more cost."""
    steam = [f"steam{n}" for n in range(count)]
    units = "cheap,1,60,", "costly,1,100,", *(f"{name},1,10,10" for name in steam)
    offers = "cheap,energy,,60,10", "costly,energy,,100,30", *(f"{n},energy,,10,25" for n in steam)
    tables["units"] = "\n".join(["unit,bus,p_max_mw,p_min_mw", *units])
    return market(hourly_mw, settings, bids=bids(*offers, *more_offers), **tables)


def write(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def example(name, folder):
    return shutil.copytree(DATA / name, folder / name)


def read(files):
    with TemporaryDirectory() as folder:
        return read_market(write(Path(folder), files))


def inputs_of(source):
    found = _read_once(tuple(source.items())) if isinstance(source, dict) else read_market(source)
    return day_inputs(found, found.dates[0])


@lru_cache(64)
def _read_once(files):
    return read(dict(files))


def clear(source, current=None, effort=USUAL_EFFORT, stages=None, **options):
    """`stages` is a set that collects what the run reports."""
    inputs = inputs_of(source)
    reporter = None if stages is None else lambda progress: stages.add(progress.stage)
    solved = solve_day(inputs, papers_options(**options), reporter, current=current, effort=effort)
    return audited(inputs, settle_day(solved))


def seeds(quick, slow):
    """The first few run in `make test`, and the rest in `make test-slow`."""
    marked = [pytest.param(n, marks=[pytest.mark.slow] if n >= quick else []) for n in range(slow)]
    return pytest.mark.parametrize("seed", marked)


def column(frame, name, key="unit"):
    """{id: values by hour}"""
    return dict(frame.sort("hour").group_by(key).agg(name).rows())


def line_with(text, *parts):
    """The first line that has every part, such as a fault's place, a key word and its figures."""
    found = [line for line in str(text).splitlines() if all(str(part) in line for part in parts)]
    assert found, f"no line has all of {parts}:\n{text}"
    return found[0]


def pcm(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        code = main([str(argument) for argument in arguments])
    return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue())


def succeed(*arguments):
    done = pcm(*arguments)
    assert done.code == 0, done.err
    return done.out


def process(*arguments, **options):
    command = [*PCM, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def answers(folder, queries, *values):
    """Through a client of its own, as any user's program would."""
    with duckdb.connect() as client:
        client.execute(f"ATTACH '{folder / 'market.duckdb'}' AS m (READ_ONLY); USE m")
        return [client.execute(query, values).fetchall() for query in queries]


def sql(folder, query, *values):
    return answers(folder, [query], *values)[0]


def value(folder, query, *values):
    rows = sql(folder, query, *values)
    return rows[0][0] if rows else None


def close_the_gate(monkeypatch):
    """Every day's, now. The pauses are past the file system's tick."""
    time.sleep(0.02)
    gate = datetime.now(UTC)
    monkeypatch.setattr(Settings, "on_the_day_before", lambda *_: gate)
    time.sleep(0.02)


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.1)
    return found


def random_market(seed, units=5, buses=3, hours=3):
    """Uses every rule. A costly, flexible unit at each bus keeps nearly every seed feasible."""
    draw = random.Random(seed)
    names = [f"b{n}" for n in range(buses)]
    ends = [(names[n], names[draw.randrange(n)]) for n in range(1, buses)]
    ends += [draw.sample(names, 2) for _ in range(buses // 2)]
    lines = [
        (f"l{n}", *e, draw.choice([0.1, 0.2, 0.3]), draw.choice([None, 15, 25, 40]))
        for n, e in enumerate(ends)
    ]
    rows, offers = [], []
    for name in (f"u{n}" for n in range(units)):
        top, low, price = draw.randrange(30, 80), draw.choice([0, 10, 20]), draw.randrange(-5, 50)
        condenser, initial = draw.random() < 0.2, draw.choice([None, -1, 1, 5])
        ramp = None if condenser else draw.choice([None, 12, 25])
        edge = draw.choice([None, low + 5])
        times = draw.randint(1, 3), draw.randint(1, 3)
        start_mw = draw.choice([None, low]) if (initial or 0) > 0 else None
        rows.append(
            (
                name,
                draw.choice(names),
                top,
                low,
                ramp,
                ramp,
                edge,
                edge,
                *times,
                initial,
                start_mw,
                condenser,
            )
        )
        offers += [
            f"{name},energy,,{top - 8},{price}",
            f"{name},energy,,{top},{price + draw.randrange(15)}",
        ]
        offers.append(f"{name},reserve,,{draw.randrange(3, 20)},{draw.randrange(8)}")
        if draw.random() < 0.7 or initial == -1:
            offers += [f"{name},startup,,,{draw.randrange(100)},1", f"{name},startup,,,150,3"]
            offers.append(f"{name},no_load,,,{draw.randrange(60)}")
        if (initial or 0) > 0 and draw.random() < 0.3:
            offers.append(f"{name},self_schedule,1,{low + 2}")
    for bus in names:
        rows.append((f"peak-{bus}", bus, 100, *[None] * 10))
        offers += [f"peak-{bus},energy,,100,{draw.randrange(60, 90)}", f"peak-{bus},reserve,,30,9"]
    header = "unit,bus,p_max_mw,p_min_mw,ramp_up_mw,ramp_down_mw,startup_mw,shutdown_mw,"
    return market(
        [0] * hours,
        f"reserve_fraction = {draw.choice([0, 0.05, 0.1])}\n"
        f"make_whole = {draw.choice(['true', 'true', 'false'])}\n",
        buses=csv("bus", *zip(names)),
        lines=lines and csv("line,from_bus,to_bus,reactance,limit_mw", *lines),
        units=csv(header + "min_up_h,min_down_h,initial_hours,initial_mw,condenser", *rows),
        bids=bids(*offers),
        load=joined(*(load(*(draw.randrange(20, 70) for _ in range(hours)), bus=b) for b in names)),
    )


def _tear(path):
    """A database keeps its headers and loses part of each block. Another file loses its middle."""
    content = bytearray(path.read_bytes())
    for at in range(13_000, len(content), 100_000) or [len(content) // 2]:
        content[at : at + 64] = b"\xff" * 64
    path.write_bytes(content)


HARMS = {
    "torn": _tear,
    "cut": lambda path: os.truncate(path, path.stat().st_size // 2),
    "emptied": lambda path: os.truncate(path, 0),
}
_JUNK = [
    b"",
    b",",
    b";",
    b'"',
    b"\n",
    b"\0",
    b"\xff",
    b"-",
    b"1e999",
    b"nan",
    b"9" * 30,
    b"0",
    b"]",
    b"/",
    b":",
]


def damaged(content, draw):
    """The content with a few stretches swapped for troublesome bytes."""
    data = bytearray(content.encode() if isinstance(content, str) else content)
    for _ in range(draw.randint(1, 3)):
        at = draw.randrange(len(data) + 1)
        data[at : at + draw.choice([0, 1, 1, 3, 40])] = draw.choice(_JUNK)
    return bytes(data)
