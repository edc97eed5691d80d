"""What PyPSA's assets cost to run, as offers."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pcm.intake.importers.draft import Points
from pcm.intake.importers.pypsa.source import Asset

_QUADRATIC_BLOCKS = 20


def energy_offers(asset: Asset, size_mw: float, most_mw: np.ndarray) -> list[Points]:
    """Return each hour's blocks, as upper MW and price. A curve's shares are of `size_mw`."""
    prices, bends = asset.hourly("marginal_cost"), asset.hourly("marginal_cost_quadratic")
    steps = _piecewise(asset, size_mw)
    if bends.any():
        asset.note(f"Approximated marginal_cost_quadratic by {_QUADRATIC_BLOCKS} equal blocks")
    if steps and most_mw.max() > size_mw:
        asset.note("Let the last step of a piecewise marginal_cost run on to a p_max_pu above 1")
    offers: list[Points] = []
    for top, price, bend in zip(most_mw.tolist(), prices.tolist(), bends.tolist()):
        own = steps or [(top, price)]
        inner = [mw for mw, _ in own[:-1]]
        if bend:
            inner += [top * n / _QUADRATIC_BLOCKS for n in range(1, _QUADRATIC_BLOCKS)]
        edges = sorted({round(mw, 6) for mw in inner if 1e-6 < mw < top - 1e-6})
        offers.append(
            [
                (end, _price_at(own, end) + bend * (start + end))
                for start, end in pairwise([0, *edges, top])
            ]
        )
    return offers


def _price_at(steps: Points, mw: float) -> float:
    return next((price for top, price in steps if mw <= top + 1e-6), steps[-1][1])


def _piecewise(asset: Asset, size_mw: float) -> Points:
    """Return a piecewise cost as blocks. Each breakpoint prices the MW since the one before."""
    points = [(0.0, 0.0)]
    for share, price in asset.curve("marginal_cost")[1:]:
        mw, cost = points[-1]
        points.append((share * size_mw, cost + (share * size_mw - mw) * price))
    hull = asset.source.draft.convex(asset.name, points, "piecewise marginal_cost")
    return [(b, (cost_b - cost_a) / (b - a)) for (a, cost_a), (b, cost_b) in pairwise(hull)]


def bid_energy(asset: Asset, unit: str, offers: Sequence[Points]) -> None:
    """Add an energy offer for each hour, or one for the day if all are alike."""
    draft = asset.source.draft
    for day, hour, blocks in draft.by_hour(asset.source.snapshots.times, offers):
        draft.bid_blocks([day], unit, blocks, hour)
