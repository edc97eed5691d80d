"""What a command or a flow run asks for: a market, some dates, and how to clear them."""

import shlex
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict

from pcm.store.database import Store, store_in
from pcm_schemas.errors import BadInput, Fault


class Request(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    folder: Path
    db: Path | None = None
    first: date | None = None
    last: date | None = None
    flags: dict[str, Any] = {}  # only the options that were given
    force: bool = False

    @property
    def store(self) -> Store:
        return store_in(self.folder, self.db)

    @property
    def market(self) -> str:
        """The market's name: that of its folder."""
        return self.folder.resolve().name

    @property
    def as_arguments(self) -> str:
        """The command-line arguments that name this market, quoted for a shell."""
        return shlex.join([str(self.folder), *(["--db", str(self.db)] if self.db else [])])

    def covers(self, day: date) -> bool:
        """Whether the day is within the dates asked for."""
        return (self.first or day) <= day <= (self.last or day)

    def among(self, available: Sequence[date], having: str = "both load and bids") -> list[date]:
        """The available dates that were asked for. Raises BadInput if there are none."""
        chosen = [day for day in available if self.covers(day)]
        if chosen:
            return chosen
        if not available:
            raise BadInput(Fault(str(self.folder), f"has no date with {having}."))
        span = f"They run from {available[0]} to {available[-1]}."
        flag = "--date" if self.first == self.last else "--from/--to"
        raise BadInput(Fault(flag, f"matches no date with {having}. {span}"))
