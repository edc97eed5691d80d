"""What a pcm run saves against today's practice, and what that costs."""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from pcm_schemas.settings import Pricing, is_todays_practice, practice_pricing
from pcm_schemas.shares import percent

SAME_RULES = "bcm under the same rules"
# An uncapped rise in cost above this draws a warning.
_STEEP_RISE = 0.03


def practice(pricing: Pricing) -> str:
    """Return the name of today's practice for a run with this price rule, with its rules."""
    return f"today's practice (bcm, {practice_pricing(pricing)} prices, daily uplift)"


def baseline_is_practice(run: Mapping[str, Any]) -> bool:
    """Return whether bcm under this run's rules is today's practice."""
    return is_todays_practice(run["pricing"], run["uplift"])


def share(amount: Decimal, of: Decimal) -> str:
    """Return `amount` as a percentage of the size of `of`, or "n/a" if that is 0."""
    return f"{amount / abs(of) + 0:.2%}" if of else "n/a"


def dollars(amount: Decimal | float) -> str:
    """Return an amount as text, such as "-$1,200.00"."""
    return f"-${-amount:,.2f}" if amount <= -0.005 else f"${abs(amount):,.2f}"


@dataclass(frozen=True)
class Costs:
    """The totals of one or more runs, in $."""

    payment: Decimal
    bid_cost: Decimal
    unmet: Decimal  # unserved value + shortage cost

    @classmethod
    def of(cls, run: Mapping[str, Any]) -> "Costs":
        """Return the totals in a row of `runs`."""
        return cls(run["payment"], run["bid_cost"], run["unserved_value"] + run["shortage_cost"])

    @property
    def consumer_cost(self) -> Decimal:
        return self.payment + self.unmet

    @property
    def total_cost(self) -> Decimal:
        return self.bid_cost + self.unmet


@dataclass(frozen=True)
class TradeOff:
    """A saving and its cost rise, from `before` to `after`. The view `savings` must agree."""

    before: Costs
    after: Costs

    @classmethod
    def of(cls, run: Mapping[str, Any]) -> "TradeOff | None":
        """Return a run's trade-off against today's practice.

        It is None for bcm, and for a run of an earlier release that did not store today's practice.
        """
        before = run["practice_consumer_cost"]
        return None if before is None else cls._against(run, before)

    @classmethod
    def under_same_rules(cls, run: Mapping[str, Any]) -> "TradeOff":
        """Return a pcm run's trade-off against its own baseline, which it must have."""
        return cls._against(run, run["baseline_consumer_cost"])

    @classmethod
    def _against(cls, run: Mapping[str, Any], consumer_cost: Decimal) -> "TradeOff":
        unmet = run["baseline_total_cost"] - run["baseline_bid_cost"]
        return cls(Costs(consumer_cost - unmet, run["baseline_bid_cost"], unmet), Costs.of(run))

    @property
    def saving(self) -> Decimal:
        """The fall in consumer cost, in $."""
        return self.before.consumer_cost - self.after.consumer_cost

    @property
    def cost_rise(self) -> Decimal:
        """The rise in total cost, in $."""
        return self.after.total_cost - self.before.total_cost

    @property
    def saving_share(self) -> str:
        """The saving as a percentage of the consumer cost before."""
        return share(self.saving, self.before.consumer_cost)

    @property
    def cost_rise_share(self) -> str:
        """The cost rise as a percentage of the baseline's bid cost, which is how a cap is set."""
        return share(self.cost_rise, self.before.bid_cost)

    @property
    def has_unmet(self) -> bool:
        """Whether either side has unserved value or shortage cost."""
        return bool(self.before.unmet or self.after.unmet)

    def says_saving(self, baseline: str) -> str:
        """Return a sentence with the saving, or the loss, against what `baseline` names."""
        amount = f"{dollars(abs(self.saving))} ({self.saving_share.lstrip('-')})"
        if self.saving < 0:
            return f"No saving against {baseline}: it costs consumers {amount} MORE."
        return f"Saving against {baseline}: {amount}."

    def says_payments(self) -> str:
        """Return a sentence with the payments before and after, and any unmet demand's cost."""

        def span(name: str) -> str:
            before, after = (dollars(getattr(c, name)) for c in (self.before, self.after))
            return f"from {before} to {after}"

        way = "rise" if self.saving < 0 else "fall"
        if not self.has_unmet:
            return f"That is the {way} in the payment, {span('payment')}."
        is_steady = self.before.unmet == self.after.unmet
        unmet = f"stay at {dollars(self.after.unmet)}" if is_steady else span("unmet")
        return (
            f"That is the {way} in consumer cost: the payment goes {span('payment')}, and "
            f"unserved value and any shortage cost {unmet}."
        )

    def says_cost(self, cap: str | None = None) -> str:
        """Return a sentence with the change in total cost, and `cap` if it is given."""
        of_what = " of the baseline's bid cost" if self.has_unmet else ""
        of_what += f"; {cap}" if cap else ""
        return (
            f"Total cost {'rises' if self.cost_rise >= 0 else 'falls'} by "
            f"{dollars(abs(self.cost_rise))} "
            f"({self.cost_rise_share.lstrip('-')}{of_what})."
        )

    def sentences(self, baseline: str, cap: str | None = None) -> list[str]:
        """Return the three sentences above, or one if nothing changed."""
        if not self.saving and not self.cost_rise:
            return [f"No saving was found against {baseline}{f', with {cap}' if cap else ''}."]
        return [self.says_saving(baseline), self.says_payments(), self.says_cost(cap)]


def cap_name(cap: float | None) -> str:
    """Return a cap in words, such as "cap 1%" or "no cap"."""
    return "no cap" if cap is None else f"cap {percent(cap)}"


def steep_rise(run: Mapping[str, Any]) -> list[str]:
    """Return a warning if an uncapped run's cost rises by more than 3% of its baseline's."""
    if run["baseline_bid_cost"] is None or run["max_cost_rise"] is not None:
        return []
    rise = TradeOff.under_same_rules(run).cost_rise
    if rise <= Decimal(_STEEP_RISE) * abs(run["baseline_bid_cost"]):
        return []
    return [f"Warning: cost rises by more than {_STEEP_RISE:.0%}. Set max_cost_rise to cap it."]


def above_practice(run: Mapping[str, Any]) -> list[str]:
    """Return a warning if a run costs consumers more than today's practice."""
    if (change := TradeOff.of(run)) is None or change.saving >= 0:
        return []
    return [
        f"Warning: these rules cost consumers {dollars(-change.saving)} more than today's "
        'practice. With pricing = "dual" and uplift = "daily", pcm never does.'
    ]


def trade_off(run: Mapping[str, Any]) -> list[str]:
    """Return sentences on a run's saving against today's practice, or none with no baseline."""
    if change := TradeOff.of(run):
        return change.sentences(practice(run["pricing"]), cap_name(run["max_cost_rise"]))
    if run["baseline_consumer_cost"] is None:
        return []
    return ["The release that made this run did not set it against today's practice."]


def under_same_rules(run: Mapping[str, Any]) -> list[str]:
    """Return sentences on the saving against a baseline that is not today's practice."""
    if run["baseline_consumer_cost"] is None or baseline_is_practice(run):
        return []
    said = TradeOff.under_same_rules(run).sentences(SAME_RULES)
    return said if TradeOff.of(run) is None else said[:1]  # the cost rise is the same for both


def larger_cap(run: Mapping[str, Any]) -> list[str]:
    """Return a hint to try a larger cap, if a capped run saved nothing on its baseline."""
    if run["max_cost_rise"] is None or TradeOff.under_same_rules(run).saving:
        return []
    return [
        "A larger cap might bring a saving, for a higher bid cost: pcm frontier shows how much."
    ]
