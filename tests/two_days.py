"""Markets that look past midnight, and two days' least cost by a model of the tests' own."""

import random
from datetime import date, timedelta
from math import inf

from pcm.store.inputs import DayBefore
from pcm_core.clearing import USUAL_EFFORT, audited, settle_day, solve_day
from pcm_schemas.clock import hour_starts
from pcm_schemas.inputs import day_inputs
from tests.real_market import Milp
from tests.support import DAY, bids, csv, joined, load, market, papers_options, read

NEXT = DAY + timedelta(1)
# Today's date and zone: both days have 24 hours, or one has 23 or 25.
CLOCKS = [
    (DAY, "UTC"),
    *((date(2026, *own), "America/New_York") for own in ((3, 7), (3, 8), (10, 31), (11, 1))),
]


def in_turn(files, effort=USUAL_EFFORT, **options):
    """Each date's result, starting from the one before."""
    found, results, before = read(files), [], None
    for day in found.dates:
        inputs = day_inputs(found, day)
        inputs = before.carry_into(inputs) if before else inputs
        solved = solve_day(inputs, papers_options(**options), effort=effort)
        results.append(result := audited(inputs, settle_day(solved)))
        units, storage = inputs.tables["units"], inputs.tables["storage"]
        before = DayBefore(units, storage, result.schedules, result.storage_schedules, "")
    return results


def two_days(offers, today_mw, next_mw, next_offers=None, ahead=8, more="", clock=CLOCKS[0], **own):
    day, zone = clock
    later = day + timedelta(1)
    return market(
        settings=f'timezone = "{zone}"\nlook_ahead_hours = {ahead}\n{more}',
        bids=joined(
            bids(*offers, day=day),
            bids(*(offers if next_offers is None else next_offers), day=later),
        ),
        load=joined(load(*today_mw, day=day), load(*next_mw, day=later)),
        **own,
    )


BASE = "base,energy,,100,10", "base,startup,,,500", "peak,energy,,100,40"
BASE_UNITS = (
    "unit,bus,p_max_mw,p_min_mw,min_down_h,initial_hours\nbase,1,100,50,6,9\npeak,1,100,,,\n"
)


def windy_night(*more_offers, **changes):
    """Alone, today would stop `base` for its last two hours, and so until hour 5 of the next."""
    wind = "wind,energy,23,60,0", "wind,energy,24,60,0"
    given = {
        "today_mw": [70] * 22 + [60] * 2,
        "next_mw": [70] * 24,
        "next_offers": [*BASE, "wind,energy,,0"],
        "units": BASE_UNITS + "wind,1,60,,,\n",
    }
    return two_days([*BASE, *wind, *more_offers], **given | changes)


STORAGE = "cheap,energy,,60,10", "costly,energy,,100,30", "S,energy,,15,1"


def morning_peak(offers=STORAGE, storage="15,15,0,0", **changes):
    """The next date's first hour needs 15 MW that are costly, unless `S` fills today."""
    given = {
        "today_mw": [40] * 24,
        "next_mw": [75] + [40] * 23,
        "storage": f"unit,bus,capacity_mwh,discharge_mw,initial_mwh,final_mwh\nS,1,{storage}\n",
    }
    return two_days(offers, **given | changes)


class RandomDays:
    """Two buses, with no limit that could bind at midnight and is not handed over."""

    def __init__(self, seed):
        draw = random.Random(seed)
        pick, some = draw.choice, draw.randint
        self.clock = day, zone = CLOCKS[(0, 1, 2, 4)[seed % 4]]  # a plan sees at most 24 hours
        self.dates = day, day + timedelta(1)
        self.hours = [len(hour_starts(own, zone)) for own in self.dates]
        self.line_mw = pick([15, 30, 200])
        self.units = [
            {
                "unit": f"u{n}",
                "bus": pick("12"),
                "p_max_mw": some(40, 70),
                "p_min_mw": pick([10, 20]),
                "min_up_h": pick([1, 3, 7, 30]),
                "min_down_h": pick([1, 4, 9, 30]),
                "initial_hours": pick([-40, -2, 40]),
            }
            for n in range(3)
        ]
        self.units += [
            dict(zip(self.units[0], (f"peak{bus}", bus, 200, 0, 1, 1, 1))) for bus in "12"
        ]
        self.storage = {
            "unit": "S",
            "bus": pick("12"),
            "capacity_mwh": some(20, 80),
            "discharge_mw": 10,
            "charge_efficiency": pick([0.8, 1]),
            "initial_mwh": some(0, 20),
            "final_mwh": some(0, 20),
        }
        self.offers = [
            {
                unit["unit"]: {
                    "energy": some(70, 90) if unit["p_min_mw"] == 0 else some(5, 60),
                    "startup": some(1, 900) if unit["p_min_mw"] else 0,
                    "no_load": some(0, 300) if unit["p_min_mw"] else 0,
                    "daily_energy": pick([None, some(300, 900)]) if unit["p_min_mw"] else None,
                }
                for unit in self.units
            }
            for _ in self.dates
        ]
        levels = [some(5, 70) for _ in range(20)]
        self.load_mw = [
            {
                bus: [levels[(t + shift) // 4] for t in range(hours)]
                for bus, shift in zip("12", shifts)
            }
            for hours, shifts in zip(self.hours, ((0, 30), (24, 54)))
        ]

    def files(self, more=""):
        def table(rows):
            return csv(",".join(rows[0]), *(row.values() for row in rows))

        def rows(offers):
            yield "S,energy,,10,2"
            for unit in self.units:
                name, own = unit["unit"], offers[unit["unit"]]
                yield f"{name},energy,,{unit['p_max_mw']},{own['energy']}"
                yield from (f"{name},{kind},,,{own[kind]}" for kind in ("startup", "no_load"))
                if own["daily_energy"]:
                    yield f"{name},daily_energy,,{own['daily_energy']}"

        return market(
            settings=f'timezone = "{self.clock[1]}"\nlook_ahead_hours = 24\n{more}',
            buses="bus\n1\n2\n",
            lines=f"line,from_bus,to_bus,reactance,limit_mw\nL,1,2,0.1,{self.line_mw}\n",
            units=table(self.units),
            storage=table([self.storage]),
            bids=joined(*(bids(*rows(own), day=d) for d, own in zip(self.dates, self.offers))),
            load=joined(
                *(
                    load(*mw, bus=bus, day=day)
                    for day, by_bus in zip(self.dates, self.load_mw)
                    for bus, mw in by_bus.items()
                )
            ),
        )

    def least_cost(self):
        """Minimum times are the textbook's pairs of hours."""
        m, given = Milp(), {}
        hours = [(n, t) for n, count in enumerate(self.hours) for t in range(count)]
        for unit in self.units:
            was_on, output = unit["initial_hours"] > 0, {0: [], 1: []}
            owed = unit["min_up_h" if was_on else "min_down_h"] - abs(unit["initial_hours"])
            on = [m.new(was_on, was_on)]
            for k, (n, t) in enumerate(hours):
                offer = self.offers[n][unit["unit"]]
                low, high = (was_on, was_on) if k < owed else (0, 1)
                on.append(m.new(low, high, offer["no_load"], True))
                mw = m.new(cost=offer["energy"])
                m.keep(0, [(mw, 1), (on[-1], -unit["p_min_mw"])], inf)
                m.keep(-inf, [(mw, 1), (on[-1], -unit["p_max_mw"])], 0)
                m.keep(0, [(m.new(cost=offer["startup"]), 1), (on[-1], -1), (on[-2], 1)], inf)
                output[n].append((mw, 1))
                given.setdefault((unit["bus"], n, t), []).append((mw, 1))
            for k in range(1, len(on)):
                for later in on[k + 1 : k + unit["min_up_h"]]:
                    m.keep(0, [(later, 1), (on[k], -1), (on[k - 1], 1)], inf)
                for later in on[k + 1 : k + unit["min_down_h"]]:
                    m.keep(-inf, [(later, 1), (on[k - 1], 1), (on[k], -1)], 1)
            for n, terms in output.items():
                m.keep(0, terms, self.offers[n][unit["unit"]]["daily_energy"] or inf)

        storage = self.storage
        before = m.new(storage["initial_mwh"], storage["initial_mwh"])
        for n, t in hours:
            least_mwh = storage["final_mwh"] if (n, t) == hours[-1] else 0
            charge, out, now = m.new(), m.new(cost=2), m.new(least_mwh, storage["capacity_mwh"])
            m.keep(0, [(charge, 1), (out, 1)], 10)
            m.keep(
                0, [(now, 1), (before, -1), (charge, -storage["charge_efficiency"]), (out, 1)], 0
            )
            given[storage["bus"], n, t] += [(out, 1), (charge, -1)]
            before, flow = now, m.new(-self.line_mw, self.line_mw)
            for bus, sign in (("1", -1), ("2", 1)):
                mw = self.load_mw[n][bus][t]
                m.keep(mw, [*given[bus, n, t], (flow, sign)], mw)
        found = m.least()
        assert found.success
        return found.fun
