"""The ways a command can fail, each with its exit code."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches


@dataclass(frozen=True)
class Fault:
    """One thing wrong with an input. `row` counts as a spreadsheet does, header included."""

    file: str
    cause: str
    row: int | None = None
    field: str | None = None

    def __str__(self) -> str:
        row = f" row {self.row}" if self.row is not None else ""
        field = f", {self.field}" if self.field else ""
        return f"{self.file}{row}{field}: {self.cause}"


class PcmError(Exception):
    """A failure with a message meant for the user."""

    exit_code = 1
    kind = "error"
    # Whether the same inputs could succeed on a later try.
    passing = False


class BadInput(PcmError):
    """Files, settings or arguments that cannot be used. `faults` lists each problem."""

    exit_code = 2
    kind = "bad_input"

    def __init__(self, faults: Iterable[Fault] | Fault) -> None:
        self.faults = [faults] if isinstance(faults, Fault) else list(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))

    @property
    def fingerprint(self) -> str:
        """A hash of the faults. It stands in for an input hash, which faulty inputs lack."""
        return hashlib.sha256(str(self).encode()).hexdigest()


class Infeasible(PcmError):
    """The solver proved that no feasible schedule exists."""

    exit_code = 3
    kind = "infeasible"


class OutOfTime(PcmError):
    """The time limit passed before any feasible schedule was found."""

    exit_code = 4
    kind = "out_of_time"


class Unexpected(PcmError):
    """A fault of pcm or of the machine, such as running out of memory."""

    passing = True

    @classmethod
    def of(cls, error: BaseException) -> "Unexpected":
        """Return any other exception as a PcmError, with the original as its cause."""
        unexpected = cls(f"Unexpected {type(error).__name__}: {error}")
        unexpected.__cause__ = error
        return unexpected


class AuditFailed(PcmError):
    """A result broke a market rule, so it was not published."""

    kind = "audit_failed"


class StoreError(PcmError):
    """The database could not be read or written."""

    kind = "store"
    passing = True


class StoreUnusable(PcmError):
    """The database is lost, damaged or in doubt, and only the operator can mend that."""

    exit_code = 2
    kind = "store"


def nearest(word: str, choices: Iterable[str]) -> str | None:
    """Return the choice that is spelt most like the word, or None if none is close."""
    by_lower = {choice.lower(): choice for choice in choices}
    near = get_close_matches(word.lower(), by_lower, n=1, cutoff=0.7)
    return by_lower[near[0]] if near else None


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return " Did you mean X?" for the nearest choice, or "" if none is close."""
    return f" Did you mean {near}?" if (near := nearest(word, choices)) else ""
