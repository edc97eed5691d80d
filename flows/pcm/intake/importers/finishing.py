"""What every importer's offers need, once they are all drafted."""

from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Any

from pcm.intake.importers.draft import Draft
from pcm_schemas import limits
from pcm_schemas.rows import ROW_MODELS
from pcm_schemas.settings import Settings


def withdraw_idle_owners(draft: Draft) -> None:
    """Withdraw each unit or buyer on the dates when it has no MW.

    With no row for a date, a look-ahead plan would repeat its rows of the day before.
    """
    units = [(row["unit"],) for row in (*draft.rows["units"], *draft.rows["storage"])]
    buyers = [(row["participant"], row["bus"]) for row in draft.rows["demand_bids"]]
    _withdraw(draft, "bids", units, product="energy")
    _withdraw(draft, "demand_bids", buyers, price=0)


def _withdraw(draft: Draft, table: str, owners: Iterable[tuple[str, ...]], **rest: Any) -> None:
    """Where an owner offers no energy all day, a lone row of 0 MW takes the place of its rows."""
    rows, fields = draft.rows[table], ROW_MODELS[table].replaces
    owners_day = itemgetter(*fields)
    active = {owners_day(r) for r in rows if r.get("product", "energy") == "energy" and r["mw"]}
    rows[:] = [row for row in rows if owners_day(row) in active]
    for owner in dict.fromkeys(owners):
        for day in draft.days:
            if (key := (day, *owner)) not in active:
                draft.add(table, **dict(zip(fields, key)), mw=0, **rest)


def _caps_needed(draft: Draft) -> Iterator[tuple[str, float]]:
    """Yield for each row with a price its owner, and the lowest price_cap that admits it."""
    sizes_mw = {row["unit"]: row["p_max_mw"] for row in draft.rows["units"]}
    for row in draft.rows["bids"]:
        unit, price = row["unit"], abs(row.get("price", 0))
        if row["product"] not in limits.CAPS_PER_MW:
            yield unit, price
        elif sizes_mw[unit] > 0:
            yield unit, price / (limits.CAPS_PER_MW[row["product"]] * sizes_mw[unit])
    yield from ((row["participant"], abs(row["price"])) for row in draft.rows["demand_bids"])


def raise_price_cap(draft: Draft) -> None:
    """Raise price_cap to a round figure that admits every offer and bid unchanged."""
    usual = Settings.model_fields["price_cap"].default
    if past := [(owner, cap) for owner, cap in _caps_needed(draft) if cap > usual]:
        most = min(max(cap for _, cap in past), limits.PRICE)
        draft.settings["price_cap"] = cap = float(min(2 * 10 ** len(f"{most:.0f}"), limits.PRICE))
        owners = (owner for owner, _ in past)
        draft.note(f"Raised price_cap to {cap:,.0f}, to admit the offers or bids of", *owners)
