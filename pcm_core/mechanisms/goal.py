"""What pcm minimises. Every step of every method asks it what an outcome is worth."""

from dataclasses import dataclass

from pcm_core.schedule import Outcome


@dataclass(frozen=True)
class Goal:
    def cost(self, outcome: Outcome | None) -> float:
        return float("inf") if outcome is None else outcome.payment
