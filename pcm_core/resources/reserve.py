"""Reserve requirements, which nest, and the offers that can meet them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcm_core.resources.offers import BidRows
from pcm_schemas.inputs import DayInputs
from pcm_schemas.limits import CANCELLED_MW, TOLERANCE_MW
from pcm_schemas.rows import RESERVE_PRODUCTS


def as_good_as(product: str) -> tuple[str, ...]:
    """Return the products that count toward a requirement for this one."""
    if product == "regulation_down":
        return (product,)
    return RESERVE_PRODUCTS[: RESERVE_PRODUCTS.index(product) + 1]


@dataclass(frozen=True, eq=False)
class Reserve:
    """The day's reserve requirements and offers.

    Offers and awards run over products, then resources (units, then storage), then hours.
    """

    products: list[str]  # those in use
    offer_mw: np.ndarray
    offer_price: np.ndarray
    # (product, zone). The first is the system's spinning reserve, 0 MW unless it is stated.
    requirements: list[tuple[str, str | None]]
    stated_mw: np.ndarray  # requirement, hour; NaN in an hour that lacks it
    required_mw: np.ndarray  # with those of better products; 0 unless it is stated above 0
    counts: np.ndarray  # requirement, product, resource

    @property
    def is_simple(self) -> bool:
        """Return whether system-wide spinning reserve is the only requirement and product."""
        return len(self.requirements) == len(self.products) == 1

    @property
    def is_required(self) -> np.ndarray:
        """Mark the requirements and hours above 0 MW. The others have no shortfall or price."""
        return self.required_mw > 0

    @cached_property
    def wanted(self) -> np.ndarray:
        """Mark the awards that are on offer, and count toward some requirement."""
        return (self.offer_mw > 0) & (self.price_of_awards(self.required_mw) > 0)

    @cached_property
    def online_mw(self) -> np.ndarray:
        """Return, by hour, the upward reserve that the system needs from resources that are on."""
        is_online = [p in as_good_as("reserve") and zone is None for p, zone in self.requirements]
        return np.asarray(self.required_mw[is_online].max(axis=0))

    @property
    def names(self) -> list[str]:
        """Return each requirement's name, such as "reserve in west"."""
        return [f"{product} in {zone}" if zone else product for product, zone in self.requirements]

    def price_of_awards(self, requirement_price: np.ndarray) -> np.ndarray:
        """Return each award's price: the sum over the requirements that it counts toward."""
        return np.tensordot(self.counts, requirement_price, axes=(0, 0))

    def counted_mw(self, awards: np.ndarray) -> np.ndarray:
        """Return the MW that count toward each requirement, by hour."""
        return np.tensordot(self.counts, awards, axes=2)

    def spare_mw(self, awards: np.ndarray) -> np.ndarray:
        """Return the MW counted less the MW required, by requirement and hour."""
        return self.counted_mw(awards) - self.required_mw

    def is_tight(self, awards: np.ndarray) -> np.ndarray:
        """Mark where a requirement has no MW to spare, and so may have a price."""
        return (self.spare_mw(awards) <= TOLERANCE_MW) & self.is_required

    def shortfall_mw(self, awards: np.ndarray) -> np.ndarray:
        """Return the MW by which each requirement is missed, by hour."""
        spare = self.spare_mw(awards)
        return np.where(spare < -TOLERANCE_MW, -spare, 0)

    def trimmed(self, awards: np.ndarray) -> np.ndarray:
        """Return the awards without MW that no requirement needs, which can cost nothing."""
        if len(self.requirements) == 1:  # which the model meets exactly
            return awards
        awards, spare = awards.copy(), self.spare_mw(awards)
        spare[~self.is_required] = np.inf
        needed = self.price_of_awards(spare <= 1e-4) > 0
        for product, resource, hour in np.argwhere((awards > 0) & ~needed):
            toward = self.counts[:, product, resource] > 0
            cut = np.clip(spare[toward, hour].min(), 0, awards[product, resource, hour])
            awards[product, resource, hour] -= cut
            spare[toward, hour] -= cut
        return awards

    def hour_alone(self, hour: int, resources: int) -> "Reserve":
        """Return one hour's requirements, with the offers of only the first `resources`."""
        hourly = {n: getattr(self, n)[:, [hour]] for n in ("stated_mw", "required_mw")}
        offers = {n: getattr(self, n)[:, :resources, [hour]] for n in ("offer_mw", "offer_price")}
        return replace(self, counts=self.counts[:, :, :resources], **hourly, **offers)


def build_reserve(inputs: DayInputs, load_mw: np.ndarray, in_service: np.ndarray) -> Reserve:
    """Return the day's requirements and reserve offers as arrays."""
    rows, bids = inputs.tables["reserve"], inputs.offers
    net_load_mw = np.where(load_mw > CANCELLED_MW, load_mw, 0)
    stated = {("reserve", None): inputs.settings.reserve_fraction * net_load_mw}
    rows = rows.sort("product", "zone")
    for product, zone, hour, mw in rows["product", "zone", "hour", "mw"].rows():
        stated.setdefault((product, zone), np.full(inputs.hours, np.nan))[hour - 1] = mw
    required = []
    for (product, zone), mw in stated.items():
        included = [
            np.nan_to_num(stated.get((better, zone), 0.0)) for better in as_good_as(product)
        ]
        required.append(np.where(mw > 0, sum(included), 0))
    useful = {better for product, _ in stated for better in as_good_as(product)}
    in_use = {"reserve"} | (useful & set(bids["product"].unique()))
    products = [product for product in RESERVE_PRODUCTS if product in in_use]
    zone_of = dict(inputs.tables["buses"]["bus", "zone"].rows())
    zones = [zone_of[bus] for bus in inputs.resources["bus"]]
    offers = BidRows(bids, inputs.resources.select("unit"), inputs.hours)
    counts = [
        np.outer(np.isin(products, as_good_as(product)), [zone in (None, own) for own in zones])
        for product, zone in stated
    ]
    return Reserve(
        products=products,
        offer_mw=np.array([offers.grid(product) * in_service for product in products]),
        offer_price=np.array([offers.grid(product, "price") for product in products]),
        requirements=list(stated),
        stated_mw=np.array(list(stated.values())),
        required_mw=np.array(required),
        counts=np.array(counts, float),
    )
