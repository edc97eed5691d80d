"""Checks of reserve awards against their requirements, and of what each award is paid."""

import numpy as np

from pcm_core.audit.case import NEAR_MW, NEAR_PRICE, Case, Findings, when, where
from pcm_schemas.limits import CANCELLED_MW
from pcm_schemas.rows import RESERVE_PRODUCTS


class Requirements:
    """The reserve requirements, and how far the published awards meet them.

    Arrays run over requirements and hours. `counts` runs over requirements, products and resources.
    """

    def __init__(self, case: Case) -> None:
        self.case, tables = case, case.inputs.tables
        load_mw = case.load.sum(axis=0)
        spinning = case.settings.reserve_fraction * np.where(load_mw > CANCELLED_MW, load_mw, 0)
        stated = {("reserve", None, hour): mw for hour, mw in enumerate(spinning)}
        for product, zone, hour, mw in tables["reserve"]["product", "zone", "hour", "mw"].rows():
            stated[product, zone, hour - 1] = mw
        self.keys = list(dict.fromkeys(key[:2] for key in stated))
        self.names = [product + (f" in {zone}" if zone else "") for product, zone in self.keys]
        zones = tables["buses"]["zone"].to_numpy()[case.bus]
        self.counts = np.zeros((len(self.keys), 4, len(case.units)))
        own_mw = np.array(
            [[stated.get((*key, t), np.nan) for t in range(case.hours)] for key in self.keys]
        )
        self.exists = ~np.isnan(own_mw)
        self.spinning_mw = own_mw[self.keys.index(("reserve", None))]
        is_required = own_mw > 0
        self.mw = np.zeros(own_mw.shape)
        for n, (product, zone) in enumerate(self.keys):
            rank = RESERVE_PRODUCTS.index(product)
            better = slice(rank if product == "regulation_down" else 0, rank + 1)
            self.counts[n, better] = zones == zone if zone else 1
            for t in np.flatnonzero(is_required[n]).tolist():
                self.mw[n, t] = sum(stated.get((p, zone, t), 0) for p in RESERVE_PRODUCTS[better])
        self.counted = np.einsum("npr,prt->nt", self.counts, case.awards)
        self.tight = (self.counted <= self.mw + NEAR_MW) & is_required
        self.short = np.where(self.counted < self.mw - NEAR_MW, self.mw - self.counted, 0)
        self.published = case.grids(
            "reserve_requirements", ["product", "zone"], self.keys, every=False
        )
        self.price = self.published["shadow_price"]
        self.award_price = self.toward(self.price)

    def toward(self, values: np.ndarray) -> np.ndarray:
        """Return, for each award, the sum of `values` over the requirements it counts toward."""
        return np.einsum("npr,nt->prt", self.counts, values)

    def check_priced(self) -> Findings:
        """Check that no price is negative, and that only a binding requirement has one."""
        is_unearned = (self.price < 0) | ((self.price > 0) & ~self.tight)
        yield from where(is_unearned, "requirement", self.names, "has a price, and MW to spare")

    def check_met(self) -> Findings:
        """Check that each requirement is met, unless a reserve shortage has a price."""
        is_unmet = (self.short > 0) & (self.case.penalty["reserve"] is None)
        yield from where(
            is_unmet, "requirement", self.names, "reserve does not meet the requirement"
        )

    def check(self) -> Findings:
        """Check the published requirements, shortfalls, awards and reserve prices."""
        case, published = self.case, self.published
        yield from self.check_met()
        for broken, rule in (
            (
                np.abs(case.shortage("reserve", self.names) - self.short) > NEAR_MW,
                "the published shortage is not its shortfall",
            ),
            (
                (published["given"] != self.exists)
                | (np.abs(published["requirement_mw"] - self.mw) > NEAR_MW),
                "the published requirement is not the market's",
            ),
        ):
            yield from where(broken, "requirement", self.names, rule)
        if not case.has_pricing_run:
            yield from self.check_priced()
        for broken, rule in (
            (
                (case.awards > NEAR_MW) & (self.toward(1.0 * self.tight) == 0),
                "has reserve that no requirement needs",
            ),
            (
                (case.awards > 0) & (np.abs(case.award_price - self.award_price) > NEAR_PRICE),
                "an award's price is not the sum of its requirements'",
            ),
            (
                np.abs(
                    case.awards[1:2, : len(case.schedules["reserve_mw"])]
                    - case.schedules["reserve_mw"]
                )
                > 1e-6,
                "reserve_mw is not its award of spinning reserve",
            ),
        ):
            yield from where(broken.any(axis=0), "unit", case.units, rule)
        system = case.grids("reserve_prices", [], [()])
        covers = [zone is None and product in RESERVE_PRODUCTS[1:3] for product, zone in self.keys]
        yield from when(
            np.abs(system["requirement_mw"][0] - self.spinning_mw) > NEAR_MW,
            "the published reserve requirement is not the market's",
        )
        yield from when(
            np.abs(system["price"][0] - self.price[covers].sum(axis=0)) > NEAR_PRICE,
            "the reserve price is not what spinning reserve is paid",
        )
