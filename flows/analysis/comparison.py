"""A stored comparison's totals, its verdict, and who gains and loses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import polars as pl

from flows.analysis.trade_off import SAME_RULES, Costs, TradeOff, practice
from flows.analysis.variants import PRACTICE_RULES, variants
from flows.store.session import Session
from schemas.shares import percent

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
    """pcm under one price rule, and the bcm that it is set against."""

    rule: str
    baseline_rule: str
    # Today's practice is bcm's netted payment, whatever `uplift` is.
    is_practice: bool

    @property
    def column(self) -> str:
        return f"pcm {self.rule}"

    @property
    def baseline(self) -> str:
        return f"bcm {self.baseline_rule}"

    @property
    def name(self) -> str:
        return practice(self.baseline_rule) if self.is_practice else SAME_RULES

    def trade_off(self, before: Mapping[str, Any], after: Mapping[str, Any]) -> TradeOff:
        paid = "netted_payment" if self.is_practice else "payment"
        return TradeOff(Costs.of(before, paid), Costs.of(after))


@dataclass(frozen=True, eq=False)
class Comparison:
    rules: Sequence[str]
    runs: pl.DataFrame  # in order of date, of the days on which every column was cleared
    totals: dict[str, dict[str, Any]]  # by column, then figure
    # Each participant's surplus under each column. For a load that is minus its bill.
    participants: pl.DataFrame

    @property
    def columns(self) -> list[str]:
        return _columns(self.rules)

    @property
    def dates(self) -> list[date]:
        return self.runs["trade_date"].unique(maintain_order=True).to_list()

    @property
    def cap(self) -> float | None:
        return self.totals[f"pcm {self.rules[0]}"]["max_cost_rise"]

    def table(self) -> list[list[str]]:
        """Without the rows that hold only zeros, or that repeat the payment."""
        totals = [self.totals[column] for column in self.columns]
        amounts = {name: [t[name] or 0 for t in totals] for name in ROWS}
        if amounts["netted_payment"] == amounts["payment"]:
            del amounts["netted_payment"]
        gaps = ["no bound" if t["gap"] is None else f"{t['gap']:.2%}" for t in totals]
        return [
            *(
                [ROWS[name], *(f"{amount:,.2f}" for amount in own)]
                for name, own in amounts.items()
                if any(own) or name == "payment"
            ),
            ["Widest proven gap", *gaps],
            ["Solve time, s", *(f"{t['solve_seconds']:,.1f}" for t in totals)],
            ["Days cut short by the time limit", *(str(t["hit_time_limit"]) for t in totals)],
        ]

    def main_pairs(self) -> list[Pair]:
        """Each rule against today's practice, which for `candidate` needs `dual` to be compared."""
        pairs = [
            Pair(rule, rule, is_practice=True) for rule in self.rules if rule in PRACTICE_RULES
        ]
        if "candidate" in self.rules:
            has_dual = "dual" in self.rules
            pairs.insert(0, Pair("candidate", "dual" if has_dual else "candidate", has_dual))
        return pairs

    def under_same_rules(self, pair: Pair) -> TradeOff | None:
        """None unless the pair's two sides also differ in their prices or uplift."""
        if not pair.is_practice or self._is_settled_as_today(pair.rule):
            return None
        return self.trade_off(Pair(pair.rule, pair.rule, is_practice=False))

    def _is_settled_as_today(self, rule: str) -> bool:
        total = self.totals[f"bcm {rule}"]
        return rule in PRACTICE_RULES and total["payment"] == total["netted_payment"]

    def trade_off(self, pair: Pair) -> TradeOff:
        return pair.trade_off(self.totals[pair.baseline], self.totals[pair.column])

    def by_day(self, pair: Pair) -> dict[date, TradeOff]:
        before, after = (self.runs.filter(variant=own) for own in (pair.baseline, pair.column))
        return dict(zip(self.dates, map(pair.trade_off, before.to_dicts(), after.to_dicts())))

    def verdicts(self) -> list[str]:
        rules = sorted(rule for rule in self.rules if not self._is_settled_as_today(rule))
        under_same_rules = [Pair(rule, rule, is_practice=False) for rule in rules]
        pairs = dict.fromkeys([*under_same_rules, *self.main_pairs()])
        return [*map(self._verdict, pairs), *self.says_cap()]

    def _verdict(self, pair: Pair) -> str:
        said = self.trade_off(pair).sentences(pair.name)
        return " ".join([f"pcm with {pair.rule} pricing.", *said, self.says_days(pair)]).rstrip()

    def says_days(self, pair: Pair) -> str:
        """Empty for a single day."""
        if len(self.dates) == 1:
            return ""
        savings = [change.saving for change in self.by_day(pair).values()]
        less, more = sum(own > 0 for own in savings), sum(own < 0 for own in savings)
        return f"Consumers are better off on {less} of {len(savings)} days, and worse on {more}."

    def says_cap(self) -> list[str]:
        if (cap := self.cap) is None:
            return []
        said = f"Each pcm day has a cap of {percent(cap)} above its own baseline."
        if len(self.dates) > 1:
            said += " That starts from pcm's day before, so the total can rise by more, or by less."
        return [said]

    def gains(self) -> pl.DataFrame:
        """What pcm adds to each participant's surplus, largest gain first."""

        def gain(pair: Pair) -> pl.Expr:
            name = f"{pair.column} vs {pair.baseline}"
            if pair.rule == pair.baseline_rule:
                name = f"pcm vs bcm, {pair.rule}"
            return (pl.col(pair.column) - pl.col(pair.baseline)).alias(name)

        main = self.main_pairs()
        pairs = sorted(main, key=lambda pair: self.rules.index(pair.rule))
        if {"candidate", "dual"} <= set(self.rules):
            pairs.append(Pair("candidate", "candidate", is_practice=False))
        ordered = self.participants.sort(gain(main[0]), "participant", descending=[True, False])
        return ordered.select("participant", *map(gain, pairs))


def _columns(rules: Sequence[str]) -> list[str]:
    return [f"{mechanism} {pricing}" for mechanism, pricing in variants(rules)]


def load_comparison(
    session: Session, comparison_id: int, rules: Sequence[str], day: date | None = None
) -> Comparison | None:
    """None if no day has the results of both mechanisms under all these rules."""
    rows = session.frame(
        """SELECT *, mechanism || ' ' || pricing AS variant
        FROM comparison_results JOIN (
            SELECT run_id, note, uplift, COLUMNS('^baseline_') FROM runs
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
    widest = pl.when(pl.col("gap").null_count() == 0).then(pl.col("gap").max())
    totals = rows.group_by("variant").agg(
        pl.col(*ROWS, "solve_seconds", "hit_time_limit").sum(), pl.max("max_cost_rise"), gap=widest
    )
    surplus = session.frame(
        "FROM participant_surplus WHERE run_id IN (SELECT unnest(?))", rows["run_id"].to_list()
    ).join(rows["run_id", "variant"], on="run_id")
    participants = surplus.group_by("participant").agg(
        pl.col("surplus").filter(pl.col("variant") == column).sum().alias(column)
        for column in _columns(rules)
    )
    by_column = {row["variant"]: row for row in totals.iter_rows(named=True)}
    return Comparison(rules, rows, by_column, participants)
