"""One unit's feasible schedules, by trying every one, and random units with outages."""

from itertools import product
from math import inf

STEP_MW = 10
LIMITS = "ramp_up_mw", "ramp_down_mw", "startup_mw", "shutdown_mw"


def random_unit(draw, name, hours):
    """Its row, its offered top and self-schedule by hour, and its outages' MW by hour."""
    pick, p_min = draw.choice, draw.choice([0, 10, 20])
    held = pick([None, -1, 1, 1, 9, 9])
    row = {"unit": name, "bus": 1, "p_max_mw": 50, "p_min_mw": p_min}
    row |= {limit: pick([None, 10, 10, 20]) for limit in LIMITS[:2]}
    row |= {limit: pick([None, None, p_min + 10]) for limit in LIMITS[2:]}
    row |= {"min_up_h": pick([1, 2, 3, 8]), "min_down_h": pick([1, 2, 4]), "initial_hours": held}
    row["initial_mw"] = pick([None, 20, 50, 50]) if (held or 0) > 0 else None
    row |= {"must_run": draw.random() < 0.2, "fast_start": draw.random() < 0.3}
    top = [pick([50] * 8 + [30, 0]) for _ in range(hours)]
    chance = pick([0, 0.3, 0.9])
    own = [pick([20, mw]) if mw and draw.random() < chance else 0 for mw in top]
    first = draw.randrange(hours)
    out = {t: pick([0, 0, 10, 20, 30]) for t in range(first, min(first + pick([1, 1, 2]), hours))}
    if draw.random() < 0.3:
        out[draw.randrange(hours)] = pick([0, 20])
    return row, top, own, out


def cut(row, top, own, out):
    """The top and self-schedule that the outages leave."""
    most = [out.get(t, inf) for t in range(len(top))]
    most = [mw if mw >= row["p_min_mw"] else 0 for mw in most]
    return list(map(min, top, most)), list(map(min, own, most))


def schedules(row, top, own):
    """Every schedule within the hourly offers, in whole steps. None is off."""

    def choices(top_mw, own_mw):
        on = range(max(row["p_min_mw"], own_mw), top_mw + 1, STEP_MW) if top_mw else []
        return [*on, *([] if top_mw and (own_mw or row["must_run"]) else [None])]

    return product(*map(choices, top, own))


def breaks(row, schedule, overrides=()):
    """The (hour from 0, limit) of each limit across hours that the schedule breaks."""
    up, down, startup, shutdown = (inf if row[name] is None else row[name] for name in LIMITS)
    held, p_min = row["initial_hours"] or -inf, row["p_min_mw"]
    was_on, began, before, found = held > 0, -abs(held), row["initial_mw"], set()
    for t, mw in enumerate(schedule):
        is_on = mw is not None
        if not was_on or before is not None:
            rise = (mw - p_min if is_on else 0) - (before - p_min if was_on else 0)
            if rise > up or (is_on and not was_on and mw > startup):
                found.add((t, "ramp_up"))
            if -rise > down or (was_on and not is_on and before > shutdown):
                found.add((t, "ramp_down"))
        if is_on != was_on:
            limit = "min_up" if was_on else "min_down"
            is_freed = any(began < hour <= t and name == limit for hour, name in overrides)
            if t - began < row[f"{limit}_h"] and not is_freed:
                found.add((t, limit))
            began = t
        was_on, before = is_on, mw
    return found - set(overrides)


def feasible(row, top, own, overrides=()):
    return (each for each in schedules(row, top, own) if not breaks(row, each, overrides))
