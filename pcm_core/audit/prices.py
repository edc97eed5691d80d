"""Checks of the prices' structure, and of the `candidate` rule."""

from collections.abc import Sequence

import numpy as np

from pcm_core.audit.case import NEAR_MW, NEAR_PRICE, Case, Findings, when, where
from pcm_core.audit.lp import Lp, Term
from pcm_core.audit.network import Grid, Limit
from pcm_core.audit.reserve import Requirements


def shadow_prices(grid: Grid) -> tuple[dict[Limit, float], list[str]]:
    """Return the size of each published shadow price, and the faults in `binding_limits`.

    A limit with a price must bind in the dispatch that is priced, which may be a pricing run's.
    Published flows, and limits with no price, are those of the real dispatch.
    """
    real, findings = grid.real, []
    priced, unpriced = ({(x.hour, x.key, x.sign): x for x in own.binding} for own in (grid, real))
    sizes: dict[Limit, float] = {}
    of_lines = np.zeros(grid.flow.shape)
    columns = "hour", "kind", "name", "contingency", "flow_mw", "limit_mw", "shadow_price"
    for hour, kind, name, lost, flow, most, price in grid.case.result.binding_limits[
        columns
    ].rows():
        binding, sides = (priced, [int(np.sign(price))]) if price else (unpriced, [1, -1])
        found = [
            binding[key]
            for side in sides
            if (key := (hour - 1, (kind, name, lost), side)) in binding
        ]
        if not any(abs(real.flow_of(x) - flow) <= NEAR_MW and x.limit_mw == most for x in found):
            findings.append(f"{name}, hour {hour}: has a shadow price but is not at that limit")
        elif price:
            sizes[found[0]] = sizes.get(found[0], 0) + abs(price)
            if kind == "line":
                of_lines[grid.number[name], hour - 1] += price
    listed = {
        (hour - 1, kind == "interface", name)
        for hour, kind, name in grid.case.result.binding_limits[columns[:3]].rows()
    }
    for hour, _, name in sorted({x.element for x in real.binding if x.excess_mw > -1e-4} - listed):
        findings.append(f"{name}, hour {hour + 1}: is at a limit, but not in binding_limits")
    differs = of_lines != grid.line_flows["shadow_price"]
    return sizes, [
        *findings,
        *where(differs, "line", grid.lines, "its shadow price is not that of binding_limits"),
    ]


def check_price_structure(case: Case, grid: Grid) -> Findings:
    """Check that LMPs follow from the shadow prices (16), and agree with DC lines' flows."""
    sizes, findings = shadow_prices(grid)
    misfit = np.zeros(case.lmp.shape)
    yield from findings
    for t in range(case.hours):
        own, island = [limit for limit in sizes if limit.hour == t], grid.circuit[t].island
        base = case.lmp[:, t] + grid.factors(own) @ [sizes[limit] for limit in own]
        misfit[:, t] = base - base[np.unique(island, return_index=True)[1][island]]
    energy = case.lmp[case.reference]
    for broken, rule in (
        (misfit, "the LMP does not fit the shadow prices"),
        (case.prices["energy"] - energy, "energy is not the reference bus's price"),
        (case.prices["congestion"] - (case.lmp - energy), "congestion is not LMP less energy"),
    ):
        yield from where(np.abs(broken) > NEAR_PRICE, "bus", case.buses, rule)
    apart = case.lmp[grid.dc_ends[1]] - case.lmp[grid.dc_ends[0]]
    room = (np.abs(apart) > NEAR_PRICE) & (np.sign(apart) * grid.dc < grid.dc_limit - NEAR_MW)
    yield from where(room, "DC line", grid.links, "LMPs differ across it, but it could carry more")


class PriceSpace:
    """All LMPs that the network allows in some hours, as the variables of a linear program."""

    def __init__(self, case: Case, grid: Grid, hours: Sequence[int], shadow_cap: float) -> None:
        self.lp = lp = Lp()
        self.case, self.lmp = case, np.zeros(case.lmp.shape, int)
        self.shadow: dict[Limit, int] = {}
        for t in hours:
            island = grid.circuit[t].island
            self.lmp[:, t] = lp.variables(island.max() + 1, -np.inf, np.inf)[island]
            # Contingencies that leave a flow as it is give the same limit many times over.
            alike = {(x.element, x.weights, x.sign): x for x in grid.surely_binding if x.hour == t}
            if limits := list(alike.values()):
                size = lp.variables(len(limits), 0, shadow_cap)
                terms: list[Term] = [
                    (self.lmp[:, [t]], 1.0),
                    (size, -grid.factors(limits).round(11)),
                ]
                self.lmp[:, t] = lp.sums(terms, case.lmp[:, t])
                self.shadow |= dict(zip(limits, size))
            for sign, (near, far) in ((1, grid.dc_ends), (-1, grid.dc_ends[::-1])):
                room = sign * grid.dc[:, t] < grid.dc_limit[:, t] - NEAR_MW
                lp.at_most(
                    [(self.lmp[far, t], 1.0), (self.lmp[near, t], -1.0)], np.where(room, 0, np.inf)
                )
        self._chosen = np.isin(np.arange(case.hours), hours)

    def check_least(
        self, what: str, sold: np.ndarray, more: Sequence[Term] = (), paid: float = 0
    ) -> Findings:
        """Check that the published prices have the least payment, and then the least rent.

        The payment is for the MW `sold`, hourly make-whole and the terms `more`. `paid` is the
        published value of those terms.
        """
        case, lp, chosen = self.case, self.lp, self._chosen
        owed = case.made_whole & chosen
        shortfall = (case.energy_cost - case.lmp[case.bus] * case.energy).clip(0)
        make_whole = lp.variables(int(owed.sum()), 0, np.inf, shortfall[owed] / case.energy[owed])
        lp.at_least(
            [(make_whole, 1.0), (self.lmp[case.bus][owed], 1.0)],
            case.energy_cost[owed] / case.energy[owed],
        )
        payment = [(self.lmp[:, chosen], sold[:, chosen]), (make_whole, case.energy[owed]), *more]
        paid += float((case.lmp * sold)[:, chosen].sum() + shortfall[owed].sum())
        # Published prices are rounded, and flows sit within a tolerance of their limits.
        slack, least = 0.01 + 2e-6 * float(np.abs(sold[:, chosen]).sum()), lp.minimum(payment)
        net = (case.taken - case.sold)[:, chosen].round(5)
        collected = float((case.lmp[:, chosen] * net).sum())
        if least is None:
            yield f"{what}: no valid prices could be found to compare with"
        elif paid > least + slack + 1e-8 * abs(least):
            yield f"{what}: other valid prices pay {paid - least:,.2f} less"
        elif abs(collected) > slack and least < paid + slack:
            lp.cap(payment, least + 1e-9)
            rent = lp.minimum([(self.lmp[:, chosen], net)])
            if rent is not None and collected > rent + slack + 1e-4 * abs(collected):
                yield f"{what}: other prices pay the same with less congestion rent"


def check_candidate_prices(case: Case, grid: Grid, needs: Requirements) -> Findings:
    """Check that the prices cover every candidate's offer, and pay least of those that do."""
    cap = case.settings.price_cap
    in_use = case.offer.in_use(case.energy) & case.candidate[:, :, None]
    offer = np.where(in_use, case.offer.price, -np.inf).max(axis=2)
    below = case.lmp[case.bus] < offer - NEAR_PRICE
    yield from where(
        below, "unit", case.units, "is a price candidate, but its offer is above its LMP"
    )
    shed = np.where(case.shed > NEAR_MW, min(case.penalty["shed"] or cap, cap), -np.inf)
    least = np.maximum(shed, case.lowest_offer)
    outside = (case.lmp < least - NEAR_PRICE) | (case.lmp > cap + NEAR_PRICE)
    yield from where(
        outside, "bus", case.buses, "the LMP is outside lowest offer or shed price to price cap"
    )
    if max(shadow_prices(grid)[0].values(), default=0) > cap + NEAR_PRICE:
        yield "a shadow price exceeds the price cap"
    yield from _check_requirement_prices(case, needs)
    output = case.by_bus(case.energy * ~case.is_storage)
    np.maximum.at(least, case.bus, offer)
    for hour in range(case.hours):
        space = PriceSpace(case, grid, [hour], cap)
        space.lp.at_least([(space.lmp[:, hour], 1.0)], least[:, hour])
        space.lp.at_most([(space.lmp[:, hour], 1.0)], np.full(len(least), cap))
        yield from space.check_least(f"hour {hour + 1}", output)


def _check_requirement_prices(case: Case, needs: Requirements) -> Findings:
    accepted = np.where(case.awards > NEAR_MW, case.reserve_offer, 0)
    least = (needs.short > 0) * (case.penalty["reserve"] or 0.0)
    too_low = (needs.award_price < accepted - NEAR_PRICE).any(axis=(0, 1)) | (
        needs.price < least - NEAR_PRICE
    ).any(axis=0)
    yield from when(
        np.asarray(too_low), "a reserve price is below an accepted offer or the shortage price"
    )
    lp = Lp()
    price = lp.variables(least.shape, least, np.where(needs.tight, np.inf, 0))
    product, resource, hour = np.nonzero(accepted)
    lp.at_least(
        [(price[:, hour].T, needs.counts[:, product, resource].T)],
        accepted[product, resource, hour],
    )
    for weights, what in (
        (needs.counted, "pay less"),
        (np.ones(least.shape), "have a smaller sum"),
    ):
        best = lp.minimum([(price, weights)])
        if best is None or (weights * needs.price).sum() > best + NEAR_PRICE + 2e-6 * weights.sum():
            yield f"other valid reserve prices {what}"
            return
        lp.cap([(price, weights)], best + 1e-9)
