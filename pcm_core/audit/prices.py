"""Checks of the prices' structure, and of the `candidate` rule."""

import numpy as np

from pcm_core.audit.case import NEAR_MW, NEAR_PRICE, Case, Findings, when, where
from pcm_core.audit.lp import Lp, Term


def check_price_structure(case: Case) -> Findings:
    energy = case.lmp[case.reference]
    for broken, rule in (
        (
            case.lmp - energy - case.congestion(case.shadow),
            "the LMP does not fit the shadow prices",
        ),
        (case.prices["energy"] - energy, "energy is not the reference bus's price"),
        (case.prices["congestion"] - (case.lmp - energy), "congestion is not LMP less energy"),
    ):
        yield from where(np.abs(broken) > NEAR_PRICE, "bus", case.buses, rule)
    misplaced = (case.shadow != 0) & (np.sign(case.shadow) != case.at_limit)
    yield from where(misplaced, "line", case.lines, "has a shadow price but is not at that limit")


class PriceSpace:
    """All prices of the right structure in some hours, as the variables of a linear program."""

    def __init__(self, case: Case, hours: np.ndarray, shadow_cap: float) -> None:
        self.lp = lp = Lp()
        self.lmp = np.zeros(case.lmp.shape, int)
        self.payment: list[Term] = []
        self.rent: list[Term] = []
        for hour in hours:
            lines = np.flatnonzero(case.at_limit[:, hour])
            if not len(lines):
                self.lmp[:, hour] = lp.variables(1, -np.inf, np.inf)
                continue
            self.lmp[:, hour] = lmp = lp.variables(len(case.buses), -np.inf, np.inf)
            size = lp.variables(len(lines), 0, shadow_cap)
            one_each = np.zeros((len(case.lines), len(lines)))
            one_each[lines, np.arange(len(lines))] = case.at_limit[lines, hour]
            effect = case.congestion(one_each).round(11)
            identity = ((lmp, -1.0), (lmp[[case.reference] * len(lmp)], 1.0), (size, effect))
            lp.at_most(identity, np.zeros(len(lmp)))
            lp.at_least(identity, np.zeros(len(lmp)))
            self.rent.append((size, case.limit[lines, 0]))

        chosen = np.isin(np.arange(case.hours), hours)
        owed = case.made_whole & chosen
        make_whole = lp.variables(int(owed.sum()), 0, np.inf)
        average_cost = case.energy_cost[owed] / case.energy[owed]
        lp.at_least([(make_whole, 1.0), (self.lmp[case.bus][owed], 1.0)], average_cost)
        self.payment = [
            (self.lmp[:, chosen], case.generation[:, chosen]),
            (make_whole, case.energy[owed]),
        ]
        revenue = case.lmp[case.bus] * case.energy
        shortfall = (case.energy_cost - revenue).clip(0)
        self.paid = float(revenue[:, chosen].sum() + shortfall[owed].sum())
        flow = np.abs(case.flow[:, chosen])
        self.collected = float((np.abs(case.shadow[:, chosen]) * flow).sum())
        # Published prices are rounded, and flows sit within a tolerance of their limits.
        self.slack = 0.01 + 2e-6 * float(np.abs(case.generation[:, chosen]).sum())
        self.rent_slack = self.slack + 1e-4 * self.collected

    def check_least(self, what: str) -> Findings:
        """The published prices must have the least payment, and then the least rent."""
        least = self.lp.minimum(self.payment)
        if least is None:
            yield f"{what}: no lawful prices could be found to compare with"
        elif self.paid > least + self.slack + 1e-8 * abs(least):
            yield f"{what}: other lawful prices pay {self.paid - least:,.2f} less"
        elif self.collected:
            self.lp.cap(self.payment, least + 1e-9)
            rent = self.lp.minimum(self.rent)
            if rent is not None and self.collected > rent + self.rent_slack:
                yield f"{what}: other prices pay the same with less congestion rent"


def check_candidate_prices(case: Case) -> Findings:
    cap = case.settings.price_cap
    in_use = (case.block_to > 0) & (case.energy[:, :, None] > case.block_from + NEAR_MW)
    offer = np.where(in_use & case.candidate[:, :, None], case.block_price, -np.inf).max(axis=2)
    yield from where(
        case.lmp[case.bus] < offer - NEAR_PRICE,
        "unit",
        case.units,
        "is a price candidate, but its offer is above its LMP",
    )
    outside = (case.lmp < case.lowest_offer - NEAR_PRICE) | (case.lmp > cap + NEAR_PRICE)
    yield from where(outside, "bus", case.buses, "the LMP is outside lowest offer to price cap")
    too_large = np.abs(case.shadow) > cap + NEAR_PRICE
    yield from where(too_large, "line", case.lines, "the shadow price exceeds the price cap")
    accepted = np.where(case.reserve > NEAR_MW, case.reserve_offer, 0).max(axis=0)
    yield from when(
        np.abs(case.reserve_price - accepted) > NEAR_PRICE,
        "the reserve price is not the highest accepted offer",
    )
    for hour in range(case.hours):
        space = PriceSpace(case, np.array([hour]), cap)
        lmp = space.lmp[:, hour]
        space.lp.at_least([(lmp[case.bus], 1.0)], offer[:, hour])
        space.lp.at_least([(lmp, 1.0)], np.full(len(lmp), case.lowest_offer[hour]))
        space.lp.at_most([(lmp, 1.0)], np.full(len(lmp), cap))
        yield from space.check_least(f"hour {hour + 1}")
