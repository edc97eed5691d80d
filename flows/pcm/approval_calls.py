"""Emitting `pcm.day.awaiting_approval`, once for each run that comes to wait for it."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from pcm.drafts import write_whole
from pcm.events import AWAITING_APPROVAL, Emit
from pcm.store.approvals import Unapproved
from pcm.store.database import Store


def _record_of(store: Store) -> Path:
    # Not in the store, since a change would copy it all.
    return store.state / "approval-calls"


def _key(run: Unapproved) -> str:
    return f"{run.run_id}@{run.published_us}"


def _called(store: Store) -> set[str]:
    with suppress(OSError):
        return set(_record_of(store).read_text(errors="replace").split())
    return set()


def uncalled(store: Store, runs: Iterable[Unapproved]) -> list[Unapproved]:
    """The runs whose event no server has taken yet."""
    called = _called(store)
    return [run for run in runs if _key(run) not in called]


def _payload(run: Unapproved) -> dict[str, object]:
    """What the event says. Others may read it, so it has no price, amount or participant."""
    names = "run_id", "revision", "released_revision", "is_correction"
    return {"trade_date": str(run.trade_date), **{name: getattr(run, name) for name in names}}


def call_for_approval(store: Store, runs: Collection[Unapproved], emit: Emit) -> None:
    """Emit the event of each run that has not had it. What no server takes is left for later."""
    with store.lock("call"):
        runs = uncalled(store, runs)
        if runs and emit(store, AWAITING_APPROVAL, [_payload(run) for run in runs]):
            keys = sorted({*_called(store), *map(_key, runs)})
            write_whole(_record_of(store), "\n".join(keys), store.operators.keep)
