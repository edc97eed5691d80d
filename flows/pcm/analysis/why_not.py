"""Why a unit did not run, or did not run more: its day beside the best that it could have had."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from pcm.analysis.explain import Section
from pcm.analysis.held_off import marked_hours, offer_and_outages, own_limits
from pcm.analysis.trade_off import dollars
from pcm.report.wording import proof
from pcm_core.model.price_taker import OwnSchedule, PriceTaker
from pcm_core.resources.seller import Seller
from pcm_core.solver.budget import Budget
from pcm_core.solver.program import HALF_CENT
from pcm_core.stored import as_cleared, read_back
from pcm_schemas.checks.faults import figure, named_hours
from pcm_schemas.errors import OutOfTime
from pcm_schemas.inputs import DayInputs
from pcm_schemas.limits import TOLERANCE_MW
from pcm_schemas.results import Result, is_under_current_rules

_SECONDS = 30
# Published MW and prices are rounded, so a smaller gain is none.
_LEAST_GAIN = 0.01
_LEAD = "At the published prices and before any uplift"
_CORRECTION = "This run is a correction, which keeps the commitment that the market cleared."


class _Day:
    """One unit's day as it was cleared, and as it could have chosen it."""

    def __init__(self, inputs: DayInputs, result: Result, unit: str, budget: Budget) -> None:
        self.market = day = as_cleared(inputs, result)
        self.at = at = day.resource_ids.index(unit)
        stored, count = read_back(day, result), len(day.units.ids)
        self.is_storage = at >= count
        self.kind: Seller = day.sellers[self.is_storage]
        self.row = at - count * self.is_storage
        self.capacity_mw: np.ndarray = self.kind.capacity_mw[self.row]
        self.taker = PriceTaker(day, at, stored.prices, budget)
        own = (result.storage_schedules if self.is_storage else result.schedules).filter(unit=unit)
        own, awards = own.sort("hour"), result.reserve_awards.filter(unit=unit)
        self.on = np.ones(day.hours, bool) if self.is_storage else own["is_on"].to_numpy()
        self.output_mw = own["discharge_mw" if self.is_storage else "energy_mw"].to_numpy()
        self.sold_mw = self.output_mw - (own["charge_mw"].to_numpy() if self.is_storage else 0)
        revenue = self.taker.lmp @ self.sold_mw + (awards["mw"] * awards["price"]).sum()
        self.profit = float(revenue - own["bid_cost"].sum())  # before uplift
        self.has_no_output = self.output_mw <= TOLERANCE_MW
        self.is_idle = bool((self.has_no_output & (self.sold_mw >= -TOLERANCE_MW)).all())

    def gains(self, other: OwnSchedule) -> bool:
        return other.profit > self.profit + _LEAST_GAIN

    def in_words(self, other: OwnSchedule) -> str:
        """Return another schedule's hours and the sum that gives its profit."""
        gives = f"{figure(other.output_mw.sum())} MWh"
        if not self.is_storage:
            does = (
                f"on in {marked_hours(other.on)} for {gives}" if other.on.any() else "off all day"
            )
        else:
            ways = ("charging", other.charge_mw), ("discharging", other.output_mw)
            moves = [
                f"{way} {figure(mw.sum())} MWh in {marked_hours(mw > 0)}"
                for way, mw in ways
                if mw.any()
            ]
            does = " and ".join(moves) or "neither charging nor discharging"
        earns = f"{dollars(other.energy_revenue)} from energy"
        if abs(other.reserve_revenue) >= HALF_CENT:
            earns += f" and {dollars(other.reserve_revenue)} from reserve"
        costs = f"{dollars(other.offer_cost)} at its offers"
        if not self.is_storage:
            costs += f", {dollars(other.startup_cost)} of start-up"
            costs += f" and {dollars(other.no_load_cost)} of no-load"
        return f"{does}, with {earns}, less {costs}"


def why_not(
    inputs: DayInputs, result: Result, unit: str, with_proof: bool
) -> tuple[list[Section], pl.DataFrame | None, bool]:
    """Return what kept a unit from running more, its offers by hour, and whether it was idle.

    A unit with no outage that ran in every hour, or a storage unit that was used, has only a word
    on any standing offer, and no table. `with_proof` adds how near the run is to optimal.
    """
    budget = Budget(_SECONDS)
    day, said = _Day(inputs, result, unit, budget), [*offer_and_outages(inputs, unit)]
    outages = inputs.tables["outages"]
    others = outages.filter(pl.col("unit").ne_missing(unit))
    has_outage = others.height < outages.height
    if not (day.is_idle or has_outage or (day.has_no_output.any() and not day.is_storage)):
        return [Section(" ".join(said))] if said else [], None, False

    unheld, no_handover = None, result
    if not day.is_storage and result.handovers.filter(unit=unit).height:
        no_handover = replace(result, handovers=result.handovers.clear())
        unheld = _Day(inputs, no_handover, unit, budget)
    offered = day
    if has_outage:  # the handover goes too, since it was planned around the outage
        no_outage = replace(inputs, tables={**inputs.tables, "outages": others})
        offered = _Day(no_outage, no_handover, unit, budget)
    said += own_limits(day.market, day.at, day.on, day.output_mw)
    paragraphs, better = [said], None
    try:
        if best := day.taker.best():
            compare = _if_idle if day.is_idle else _if_it_ran
            found, better = compare(day, best) if day.capacity_mw.any() else ([], None)
            paragraphs.append([*found, *_without(best, unheld, offered if has_outage else None)])
    except OutOfTime as error:
        paragraphs.append([str(error)])
    if better:
        paragraphs.append([*_why_the_market_differs(day, better, result, unit, with_proof)])
    elif result.is_correction:
        said.append(_CORRECTION)
    if day.capacity_mw.any() and not is_under_current_rules(result.summary.rules_version):
        said.append("This run was cleared under earlier rules, and other schedules follow today's.")
    sections = [Section(" ".join(sentences)) for sentences in paragraphs if sentences]
    return sections, _offers(day, offered, better), day.is_idle


def _if_idle(day: _Day, best: OwnSchedule) -> tuple[list[str], OwnSchedule | None]:
    """Return what its best schedule earns, or else the least that running loses.

    With that comes the best schedule, if it beats the unit's own.
    """
    better, has_earned = best if day.gains(best) else None, abs(day.profit) >= HALF_CENT
    if better:
        more = f", which is {dollars(best.profit - day.profit)} better than this one" * has_earned
        said = f"its best schedule would have {_made(best.profit)}{more}: {day.in_words(best)}"
    elif has_earned:
        said = f"no schedule would have done better than this one's {dollars(day.profit)}"
    else:
        said = "no schedule would have made a profit"
    sentences = [f"{_LEAD}, {said}."]
    if better and better.output_mw.any():
        return sentences, better
    if not (running := day.taker.best_running(day.capacity_mw > 0)):
        return [*sentences, "Its limits allow no schedule that runs."], better
    least_mwh = day.taker.least_mwh
    is_least = running.output_mw.sum() < least_mwh + TOLERANCE_MW
    does = f"gives at least {figure(least_mwh)} MWh" if is_least else "runs"
    said = f"The best one that {does} would have {_made(running.profit)}: {day.in_words(running)}."
    return [*sentences, said], better


def _made(profit: float) -> str:
    if abs(profit) < HALF_CENT:
        return "broken even"
    return f"made a profit of {dollars(profit)}" if profit > 0 else f"lost {dollars(-profit)}"


def _if_it_ran(day: _Day, best: OwnSchedule) -> tuple[list[str], OwnSchedule | None]:
    """Return what it would gain or lose by running in its other hours, and any that gains."""
    among = day.has_no_output & (day.capacity_mw > 0)
    if day.is_storage or not among.any():
        return [], None
    if day.gains(best) and best.output_mw[among].any():
        more = f"{dollars(best.profit - day.profit)} more than this one"
        said = f"its best schedule would have {_made(best.profit)}, or {more}: {day.in_words(best)}"
        return [f"{_LEAD}, {said}."], best
    if not (longer := day.taker.best_running(among, kept=~day.has_no_output)):
        return [f"Its limits do not let it also run in {marked_hours(among)}."], None
    change, added = longer.profit - day.profit, among & (longer.output_mw > 0)
    does = "earn the same"
    if abs(change) > _LEAST_GAIN:
        does = f"earn {dollars(abs(change))} {'more' if change > 0 else 'less'}"
    gives = f"{figure(longer.output_mw[added].sum())} MWh in {marked_hours(added)}"
    said = f"{_LEAD}, its best way to also run in other hours adds {gives}, and would {does}."
    return [said], longer if day.gains(longer) else None


def _without(best: OwnSchedule, no_handover: _Day | None, no_outage: _Day | None) -> Iterator[str]:
    """Yield what the handover, and then the outage as well, took from the unit's best profit."""
    gone, most = list[str](), best.profit
    for name, day in (("the handover", no_handover), ("the outage", no_outage)):
        if not (day and (free := day.taker.best())):
            continue
        if free.profit > most + _LEAST_GAIN:
            gone, most = [*gone, name], free.profit
            yield (
                f"Without {' or '.join(gone)}, its best schedule at the same prices would have "
                f"earned {dollars(most)} before any uplift. That is {dollars(most - best.profit)} "
                f"more than the {dollars(best.profit)} that it could earn at best."
            )
        elif day is no_outage:
            yield "The outage took nothing from what it could earn at the same prices."


def _why_the_market_differs(
    day: _Day, better: OwnSchedule, result: Result, unit: str, with_proof: bool
) -> Iterator[str]:
    """Yield why the market may rightly pass over a schedule that pays the unit more."""
    run = result.summary
    if (better.output_mw > day.output_mw + TOLERANCE_MW).any():
        yield "Those prices belong to the schedule that cleared, and could fall if it ran more."
    switches = (better.output_mw <= TOLERANCE_MW) != day.has_no_output
    idles = not day.is_storage and (switches & day.market.units.may_idle[day.row]).any()
    if (better.on == day.on).all() and not idles:  # whether a condenser idles is commitment too
        yield (
            f"Under {run.pricing} pricing, the prices need not make each unit's MW its own best "
            "choice, and lost opportunity cost is not paid."
        )
    elif result.is_correction:
        yield _CORRECTION
    elif run.mechanism == "bcm":
        yield "bcm commits units for the market's least total cost, not for each one's profit."
    else:
        yield "pcm commits units by what consumers pay, not by cost or by each one's profit."
    if result.baseline and not day.is_storage:
        ran = result.baseline.schedules.filter(pl.col("energy_mw") > TOLERANCE_MW, unit=unit)
        did = f"runs it in {named_hours(ran['hour'])}" if ran.height else "leaves it idle"
        yield f"The least-cost baseline {did}."
    if with_proof and not result.is_correction:
        yield f"The run's status: {proof(run.model_dump())}."


def _offers(day: _Day, offered: _Day, better: OwnSchedule | None) -> pl.DataFrame:
    """Return each hour's prices beside its offers, which `offered` has from before any outage."""
    kind, row, reserve = offered.kind, offered.row, offered.market.reserve
    has_offer, prices = offered.capacity_mw > 0, kind.block_price[row]

    def where(marks: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.where(marks, values, np.nan)

    columns = {"lmp": day.taker.lmp, "offer": where(has_offer, prices[:, 0])}
    if (prices[:, -1] > prices[:, 0]).any():
        columns["top_offer"] = where(has_offer, prices[:, -1])
    if not day.is_storage:
        columns["min_mw"] = where(has_offer, offered.market.units.min_output_mw[row])
    columns["offered_mw"] = offered.capacity_mw
    if offered is not day:
        columns["available_mw"] = day.capacity_mw
    for p, product in enumerate(reserve.products):
        is_offered = reserve.offer_mw[p, offered.at] > 0
        columns[f"{product}_offer"] = where(is_offered, reserve.offer_price[p, offered.at])
        columns[f"{product}_price"] = where(is_offered, offered.taker.award_price[p])
    if better:
        columns["best_mw"] = better.output_mw - better.charge_mw
    table = pl.DataFrame({"hour": np.arange(1, kind.hours + 1), **columns}, nan_to_null=True)
    return table.select(column.name for column in table if column.count())
