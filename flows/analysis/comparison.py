"""A stored comparison's totals, its verdict, and who gains and loses."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import polars as pl

from flows.analysis.study import VARIANTS
from flows.analysis.trade_off import SAME_RULES, TODAY, Costs, TradeOff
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
COLUMNS = [f"{mechanism} {pricing}" for mechanism, pricing in VARIANTS]


@dataclass(frozen=True, eq=False)
class Comparison:
    dates: list[date]  # those on which all four were cleared
    totals: dict[str, dict[str, Any]]  # by column, then figure
    # Each participant's surplus under each column. For a load that is minus its bill.
    participants: pl.DataFrame

    def table(self) -> list[list[str]]:
        """Without the rows that hold only zeros, or that repeat the payment."""
        totals = [self.totals[column] for column in COLUMNS]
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

    def verdicts(self) -> list[str]:
        """Today's practice is the netted payment of bcm with dual prices, whatever `uplift` is."""
        found = [self._against("pcm candidate", "bcm candidate", SAME_RULES, "payment")]
        if self.totals["bcm dual"]["payment"] != self.totals["bcm dual"]["netted_payment"]:
            found.append(self._against("pcm dual", "bcm dual", SAME_RULES, "payment"))
        for column in ("pcm candidate", "pcm dual"):
            found.append(self._against(column, "bcm dual", TODAY, "netted_payment"))
        if (cap := self.totals["pcm dual"]["max_cost_rise"]) is not None:
            found.append(f"Each pcm day has a cap of {percent(cap)} above its own baseline.")
            if len(self.dates) > 1:
                found[-1] += " That starts from pcm's day before, so the total can rise by more."
        return found

    def _against(self, column: str, baseline: str, name: str, paid: str) -> str:
        before, after = self.totals[baseline], self.totals[column]
        change = TradeOff(Costs.of(before, paid), Costs.of(after))
        rule = f"pcm with {column.split()[1]} pricing."
        return " ".join([rule, *change.sentences(name)])

    def gains(self) -> pl.DataFrame:
        """What pcm adds to each participant's surplus, largest gain first."""
        return self.participants.select(
            "participant",
            (pl.col("pcm dual") - pl.col("bcm dual")).alias("pcm vs bcm, dual"),
            (pl.col("pcm candidate") - pl.col("bcm dual")).alias("pcm candidate vs bcm dual"),
            (pl.col("pcm candidate") - pl.col("bcm candidate")).alias("pcm vs bcm, candidate"),
        ).sort("pcm candidate vs bcm dual", "participant", descending=[True, False])


def load_comparison(
    session: Session, comparison_id: int, day: date | None = None
) -> Comparison | None:
    """None if no day has all four results."""
    rows = session.frame(
        """SELECT *, mechanism || ' ' || pricing AS variant FROM comparison_results
        WHERE comparison_id = ? AND trade_date = coalesce(?, trade_date)
        QUALIFY count(*) OVER (PARTITION BY trade_date) = 4""",
        comparison_id,
        day,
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
        for column in COLUMNS
    )
    return Comparison(
        rows["trade_date"].unique().sort().to_list(),
        {row["variant"]: row for row in totals.iter_rows(named=True)},
        participants,
    )
