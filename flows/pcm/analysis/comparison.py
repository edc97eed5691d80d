"""A stored comparison's totals, its verdict, and who gains and loses."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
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
    """pcm under one price rule, and what it is set against."""

    rule: str
    baseline: str  # its column
    name: str

    @property
    def column(self) -> str:
        return f"pcm {self.rule}"


@dataclass(frozen=True, eq=False)
class Comparison:
    rules: Sequence[str]
    runs: pl.DataFrame  # in order of date, of the days on which every column was cleared
    # The same for each bcm column that is not today's practice, priced and settled as that is.
    practices: pl.DataFrame
    totals: dict[str, dict[str, Any]]  # by column, then figure
    # Each participant's surplus under each column. For a load that is minus its bill.
    participants: pl.DataFrame

    @property
    def columns(self) -> list[str]:
        return _columns(self.rules)

    @property
    def shown(self) -> list[str]:
        """The columns, after today's practice if none of them is that."""
        against = dict.fromkeys(pair.baseline for pair in self.main_pairs())
        return [*(column for column in against if column not in self.columns), *self.columns]

    @property
    def dates(self) -> list[date]:
        return self.runs["trade_date"].unique(maintain_order=True).to_list()

    @property
    def cap(self) -> float | None:
        return self.totals[f"pcm {self.rules[0]}"]["max_cost_rise"]

    def table(self) -> list[list[str]]:
        """Without the rows that hold only zeros, or that repeat the payment."""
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
        """None if an earlier release compared `candidate` alone."""
        pricing = practice_pricing(self.totals[f"pcm {rule}"]["pricing"])
        for column in f"today's {pricing}", f"bcm {pricing}":
            if column in self.totals and baseline_is_practice(self.totals[column]):
                return Pair(rule, column, practice(pricing))
        return None

    def _same_rules(self, rule: str) -> Pair:
        return Pair(rule, f"bcm {rule}", SAME_RULES)

    def main_pairs(self) -> list[Pair]:
        """Each rule against today's practice. Those that cost consumers more come first."""
        pairs = [self.against_practice(rule) or self._same_rules(rule) for rule in self.rules]
        return sorted(pairs, key=lambda pair: self.trade_off(pair).saving >= 0)

    def second_pair(self, pair: Pair) -> Pair | None:
        """The same rule against its own bcm, unless that is what the pair has."""
        same = self._same_rules(pair.rule)
        return None if same.baseline == pair.baseline else same

    def _pairs(self) -> list[Pair]:
        return [*(main := self.main_pairs()), *filter(None, map(self.second_pair, main))]

    def trade_off(self, pair: Pair) -> TradeOff:
        return TradeOff(Costs.of(self.totals[pair.baseline]), Costs.of(self.totals[pair.column]))

    def by_day(self, pair: Pair) -> dict[date, TradeOff]:
        rows = pl.concat([self.runs, self.practices], how="diagonal_relaxed")
        before, after = (
            map(Costs.of, rows.filter(variant=own).to_dicts())
            for own in (pair.baseline, pair.column)
        )
        return dict(zip(self.dates, map(TradeOff, before, after)))

    def verdicts(self) -> list[str]:
        return [*map(self._verdict, self._pairs()), *self.says_cap()]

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
        """What pcm adds to each participant's surplus, in the verdicts' order. Largest first."""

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
    """None if no day has the results of both mechanisms under all these rules."""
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
    practices = settled if settled.height else _netted(rows)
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
    """Today's practice under `dual` is bcm dual's, or failing that bcm candidate's."""
    bcm = runs.filter(mechanism="bcm")
    if "dual" in bcm["pricing"]:
        bcm = bcm.filter(pl.col("pricing") != "candidate")
    charges = ", ".join(f"sum(amount) FILTER (charge = '{c}') AS {c}" for c in UNIT_CHARGES)
    return session.frame(
        f"""SELECT *, 'today''s ' || pricing AS variant FROM practice_runs
        LEFT JOIN (SELECT run_id, {charges} FROM practice_settlements GROUP BY 1) USING (run_id)
        WHERE run_id IN (SELECT unnest(?)) ORDER BY trade_date""",
        bcm["run_id"].to_list(),
    )


def _netted(runs: pl.DataFrame) -> pl.DataFrame:
    """An earlier release kept only the totals of today's practice, as bcm's netted payment."""
    netted = pl.col("netted_payment")
    bcm = runs.filter(pl.col("pricing") != "candidate", mechanism="bcm", uplift="hourly")
    return bcm.with_columns(
        variant="today's " + pl.col("pricing"),
        uplift=pl.lit("daily"),
        payment=netted,
        make_whole=netted - pl.sum_horizontal("energy", "reserve", "startup", "no_load"),
    )
