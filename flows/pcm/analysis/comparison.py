"""A stored comparison's totals, its verdict, and who gains and loses."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any

import polars as pl

from pcm.analysis.run_notes import WARNINGS_AND_REMARKS
from pcm.analysis.trade_off import SAME_RULES, Costs, TradeOff, baseline_is_practice, practice
from pcm.analysis.variants import variants
from pcm.store.session import Session
from pcm_schemas.results import UNIT_CHARGES
from pcm_schemas.settings import practice_pricing
from pcm_schemas.shares import percent

ROWS = {
    "payment": "Payment",
    "energy": "  energy",
    "reserve": "  reserve",
    "startup": "  start-up",
    "no_load": "  no-load",
    "make_whole": "  make-whole",
    "netted_payment": "Netted payment",
    "bid_cost": "Bid cost",
    "unserved_value": "Unserved value",
    "shortage_cost": "Shortage cost",
    "congestion_rent": "Congestion rent",
    "lost_opportunity_cost": "Lost opportunity cost",
}


@dataclass(frozen=True)
class Pair:
    """pcm under one price rule, and the column that its saving is measured against."""

    rule: str
    baseline: str  # the column that it is measured against, such as "bcm dual"
    name: str  # of that column, as a sentence has it

    @property
    def column(self) -> str:
        return f"pcm {self.rule}"


@dataclass(frozen=True, eq=False)
class Comparison:
    """The runs of one `pcm compare`. A column is a mechanism and a price rule, as in "pcm dual"."""

    rules: Sequence[str]
    runs: pl.DataFrame  # in order of date, of the days on which every column was cleared
    # For bcm runs under other rules: their schedules, priced and settled as today's practice.
    practices: pl.DataFrame
    totals: dict[str, dict[str, Any]]  # by column, then figure
    # Each participant's surplus under each column. For a load that is minus its bill.
    participants: pl.DataFrame

    @property
    def columns(self) -> list[str]:
        return _columns(self.rules)

    @property
    def shown(self) -> list[str]:
        """The columns to show. Today's practice comes first, if no run is that already."""
        against = dict.fromkeys(pair.baseline for pair in self.main_pairs())
        return [*(column for column in against if column not in self.columns), *self.columns]

    @property
    def dates(self) -> list[date]:
        return self.runs["trade_date"].unique(maintain_order=True).to_list()

    @property
    def cap(self) -> float | None:
        """The pcm runs' max_cost_rise, or None if they have no cap."""
        return self.totals[f"pcm {self.rules[0]}"]["max_cost_rise"]

    def table(self) -> list[list[str]]:
        """Return the totals as rows of text: a label, and a cell for each of `shown`.

        Rows that hold only zeros, or that repeat the payment, are left out.
        """
        totals = [self.totals[column] for column in self.shown]
        amounts = {name: [t[name] or 0 for t in totals] for name in ROWS}
        if amounts["netted_payment"] == amounts["payment"]:
            del amounts["netted_payment"]
        gaps = ["no bound" if t["gap"] is None else f"{t['gap']:.2%}" for t in totals]
        return [
            ["Uplift", *(t["uplift"] for t in totals)],
            *(
                [ROWS[name], *(f"{amount:,.2f}" for amount in own)]
                for name, own in amounts.items()
                if any(own) or name == "payment"
            ),
            ["Widest proven gap", *gaps],
            ["Solve time, s", *(f"{t['solve_seconds']:,.1f}" for t in totals)],
            ["Days cut short by the time limit", *(str(t["hit_time_limit"]) for t in totals)],
        ]

    def against_practice(self, rule: str) -> Pair | None:
        """Return pcm under this rule, paired with today's practice.

        It is None if the comparison lacks that, as one of an earlier release may.
        """
        pricing = practice_pricing(self.totals[f"pcm {rule}"]["pricing"])
        for column in f"today's {pricing}", f"bcm {pricing}":
            if column in self.totals and baseline_is_practice(self.totals[column]):
                return Pair(rule, column, practice(pricing))
        return None

    def _same_rules(self, rule: str) -> Pair:
        return Pair(rule, f"bcm {rule}", SAME_RULES)

    def main_pairs(self) -> list[Pair]:
        """Return each rule's pair with today's practice, or failing that with its own bcm.

        Pairs in which pcm costs consumers more come first.
        """
        pairs = [self.against_practice(rule) or self._same_rules(rule) for rule in self.rules]
        return sorted(pairs, key=lambda pair: self.trade_off(pair).saving >= 0)

    def second_pair(self, pair: Pair) -> Pair | None:
        """Return the rule's pair with bcm under the same rules, or None if `pair` is that."""
        same = self._same_rules(pair.rule)
        return None if same.baseline == pair.baseline else same

    def _pairs(self) -> list[Pair]:
        return [*(main := self.main_pairs()), *filter(None, map(self.second_pair, main))]

    def trade_off(self, pair: Pair) -> TradeOff:
        """Return the pair's saving and cost rise over all days."""
        return TradeOff(Costs.of(self.totals[pair.baseline]), Costs.of(self.totals[pair.column]))

    @cached_property
    def _daily_costs(self) -> dict[str, list[Costs]]:
        """Each column's costs, in order of date."""
        costs: dict[str, list[Costs]] = {}
        for run in (*self.runs.to_dicts(), *self.practices.to_dicts()):
            costs.setdefault(run["variant"], []).append(Costs.of(run))
        return costs

    def by_day(self, pair: Pair) -> dict[date, TradeOff]:
        """Return the pair's saving and cost rise on each day."""
        before, after = self._daily_costs[pair.baseline], self._daily_costs[pair.column]
        return dict(zip(self.dates, map(TradeOff, before, after)))

    def verdicts(self) -> list[str]:
        """Return a paragraph on each pair's saving and cost rise, and then one on any cap."""
        return [*map(self._verdict, self._pairs()), *self.says_cap()]

    def _verdict(self, pair: Pair) -> str:
        said = self.trade_off(pair).sentences(pair.name)
        return " ".join([f"pcm with {pair.rule} pricing.", *said, self.says_days(pair)]).rstrip()

    def says_days(self, pair: Pair) -> str:
        """Return a sentence that counts the days with a saving or a loss, or "" for one day."""
        if len(self.dates) == 1:
            return ""
        savings = [change.saving for change in self.by_day(pair).values()]
        less, more = sum(own > 0 for own in savings), sum(own < 0 for own in savings)
        return f"Consumers are better off on {less} of {len(savings)} days, and worse on {more}."

    def says_cap(self) -> list[str]:
        """Return a paragraph that states the cap, or none if there is no cap."""
        if (cap := self.cap) is None:
            return []
        said = f"Each pcm day has a cap of {percent(cap)} above its own baseline."
        if len(self.dates) > 1:
            said += " That starts from pcm's day before, so the total can rise by more, or by less."
        return [said]

    def gains(self) -> pl.DataFrame:
        """Return what pcm adds to each participant's surplus, in $, with a column for each pair.

        The largest gain comes first. Participants whose surplus does not change are left out.
        """

        def gain(pair: Pair) -> pl.Expr:
            against = "today's practice"
            if not baseline_is_practice(before := self.totals[pair.baseline]):
                against = f"{pair.baseline}, {before['uplift']} uplift"
            return (pl.col(pair.column) - pl.col(pair.baseline)).alias(
                f"{pair.column} vs {against}"
            )

        pairs = [pair for pair in self._pairs() if pair.baseline in self.participants.columns]
        gains = self.participants.select("participant", *map(gain, pairs))
        moved = gains.filter(pl.any_horizontal(pl.exclude("participant") != 0))
        return moved.sort(gains.columns[1], "participant", descending=[True, False])


def _columns(rules: Sequence[str]) -> list[str]:
    return [f"{mechanism} {pricing}" for mechanism, pricing in variants(rules)]


def load_comparison(
    session: Session, comparison_id: int, rules: Sequence[str], day: date | None = None
) -> Comparison | None:
    """Return a stored comparison under these price rules, for one day or for all.

    It has only the days on which both mechanisms were cleared under every rule, and is None if
    there is no such day.
    """
    rows = session.frame(
        f"""SELECT *, mechanism || ' ' || pricing AS variant
        FROM comparison_results JOIN (
            SELECT run_id, uplift, COLUMNS('^(baseline|practice)_'), {WARNINGS_AND_REMARKS}
            FROM runs r
        ) USING (run_id)
        WHERE comparison_id = ? AND trade_date = coalesce(?, trade_date) AND pricing IN ?
        QUALIFY count(*) OVER (PARTITION BY trade_date) = ? ORDER BY trade_date, variant""",
        comparison_id,
        day,
        list(rules),
        2 * len(rules),
    )
    if not rows.height:
        return None
    settled = _practices(session, rows)
    practices = settled if settled.height else _practices_from_netted_payments(rows)
    both = pl.concat([rows, practices], how="diagonal_relaxed")
    widest = pl.when(pl.col("gap").null_count() == 0).then(pl.col("gap").max())
    totals = both.group_by("variant").agg(
        pl.col(*ROWS, "solve_seconds", "hit_time_limit").sum(),
        pl.first("max_cost_rise", "pricing", "uplift"),
        gap=widest,
    )
    query = "SELECT run_id, participant, surplus FROM {} WHERE run_id IN (SELECT unnest(?))"
    surplus = pl.concat(
        session.frame(query.format(view), own["run_id"].to_list()).join(
            own["run_id", "variant"], on="run_id"
        )
        for view, own in (("participant_surplus", rows), ("practice_surplus", settled))
        if own.height
    )
    participants = surplus.group_by("participant").agg(
        pl.col("surplus").filter(pl.col("variant") == column).sum().alias(column)
        for column in surplus["variant"].unique()
    )
    by_column = {row["variant"]: row for row in totals.iter_rows(named=True)}
    return Comparison(rules, rows, practices, by_column, participants)


def _practices(session: Session, runs: pl.DataFrame) -> pl.DataFrame:
    """Return the totals of today's practice that are stored beside these bcm runs.

    Two rules can share today's prices, as `dual` and `candidate` do. If both are compared, the run
    that has those prices itself is used.
    """
    bcm = runs.filter(mechanism="bcm")
    compared = set(bcm["pricing"])
    repeating = [rule for rule in compared if practice_pricing(rule) in compared - {rule}]
    bcm = bcm.filter(~pl.col("pricing").is_in(repeating))
    charges = ", ".join(f"sum(amount) FILTER (charge = '{c}') AS {c}" for c in UNIT_CHARGES)
    return session.frame(
        f"""SELECT *, 'today''s ' || pricing AS variant FROM practice_runs
        LEFT JOIN (SELECT run_id, {charges} FROM practice_settlements GROUP BY 1) USING (run_id)
        WHERE run_id IN (SELECT unnest(?)) ORDER BY trade_date""",
        bcm["run_id"].to_list(),
    )


def _practices_from_netted_payments(runs: pl.DataFrame) -> pl.DataFrame:
    """Return the same for runs of earlier releases, which stored only bcm's netted payment."""
    netted = pl.col("netted_payment")
    used_today = [rule for rule in set(runs["pricing"]) if practice_pricing(rule) == rule]
    bcm = runs.filter(pl.col("pricing").is_in(used_today), mechanism="bcm", uplift="hourly")
    return bcm.with_columns(
        variant="today's " + pl.col("pricing"),
        uplift=pl.lit("daily"),
        payment=netted,
        make_whole=netted - pl.sum_horizontal("energy", "reserve", "startup", "no_load"),
    )
