"""What a final day needs of the day before it, which a correction must keep."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import polars as pl

from pcm.store.inputs import DayBefore, load_inputs
from pcm.store.session import Session
from pcm_schemas.following import UnitDay
from pcm_schemas.inputs import CARRIED, DayInputs
from pcm_schemas.limits import TOLERANCE_MW

_ROOM = pl.Schema({"unit": pl.String(), "least_mw": pl.Float64(), "most_mw": pl.Float64()})


@dataclass(frozen=True, eq=False)
class FinalStart:
    """How a final day begins. Its schedule must still follow from a corrected day before it."""

    inputs: DayInputs
    schedules: pl.DataFrame
    reserve_awards: pl.DataFrame

    @classmethod
    def of(cls, session: Session, run_id: int) -> "FinalStart":
        input_hash = session.value("SELECT input_hash FROM runs WHERE run_id = ?", run_id)
        names = "schedules", "reserve_awards"
        tables = (session.frame(f"FROM {name} WHERE run_id = ?", run_id) for name in names)
        return cls(load_inputs(session, input_hash), *tables)

    @cached_property
    def first_hour(self) -> pl.DataFrame:
        """By unit: hour 1's `is_on`, `energy_mw` and `upward_mw`, and the hour of its `change`."""
        is_on, by_unit = pl.col("is_on"), self.schedules.sort("hour").group_by("unit")
        change = pl.col("hour").filter(is_on != is_on.first()).min()
        upward = self.reserve_awards.filter(pl.col("product") != "regulation_down", hour=1)
        return (
            by_unit.agg(pl.first("is_on", "energy_mw"), change=change)
            .join(upward.group_by("unit").agg(upward_mw=pl.sum("mw")), on="unit", how="left")
            .select("unit", "is_on", "energy_mw", pl.col("upward_mw").fill_null(0), "change")
        )

    @cached_property
    def _limited(self) -> dict[str, UnitDay]:
        """The units whose earlier state limits them."""
        return {unit: own for unit, own in self.inputs.unit_days.items() if not own.reset}

    @cached_property
    def room_to_ramp(self) -> pl.DataFrame:
        """Each unit's `least_mw` and `most_mw` in the hour before, with a blank for no limit.

        MW + reserve - ramp up <= MW before <= MW + ramp down. A limit that the day's own starting
        state breaks was overridden, and is left out.
        """
        rows = []
        for unit, is_on, mw, upward_mw, _ in self.first_hour.rows():
            own = self._limited.get(unit)
            if own and own.was_on and (was_mw := own.unit["initial_mw"]) is not None:
                least = mw + upward_mw - own.limit("ramp_up_mw") if is_on else 0
                most = mw + own.limit("ramp_down_mw") if is_on else own.most_before_stop_mw
                has_least = own.unit["p_min_mw"] < least <= was_mw + TOLERANCE_MW
                has_most = was_mw - TOLERANCE_MW <= most < float("inf")
                least, most = round(min(least, was_mw), 6), round(max(most, was_mw), 6)
                rows.append((unit, least if has_least else None, most if has_most else None))
        return pl.DataFrame(rows, _ROOM, orient="row")

    def _left_by(self, earlier: DayBefore) -> DayInputs:
        return earlier.carry_into(replace(self.inputs, carried=CARRIED.to_frame()))

    def restarting(self, units: Collection[str], earlier: DayBefore) -> DayInputs:
        """The day's inputs, with just these generating units starting as a run leaves them."""
        own, left = self.inputs, self._left_by(earlier)
        is_named = pl.col("unit").is_in(list(units))
        rows, carried = (
            pl.concat([old.filter(~is_named), new.filter(is_named)]).sort("unit")
            for old, new in (
                (own.tables["units"], left.tables["units"]),
                (own.carried, left.carried),
            )
        )
        return replace(own, tables={**own.tables, "units": rows}, carried=carried)

    def misfits(self, earlier: DayBefore) -> dict[str, str]:
        """For each unit that a run leaves in a state which the day cannot follow, what it needs."""
        left, found = self._left_by(earlier).tables, {}
        stored = self.inputs.tables["storage"].join(left["storage"], on="unit")
        for unit, mwh, left_mwh in stored["unit", "initial_mwh", "initial_mwh_right"].rows():
            if abs(mwh - left_mwh) > TOLERANCE_MW:
                found[unit] = "the MWh that it had"

        starts = self.inputs.tables["bids"].filter(pl.col("price") > 0, product="startup")
        minds_state = {*self._limited, *starts["unit"]}
        states = left["units"].select("unit", left_h="initial_hours", left_mw="initial_mw")
        rows = self.inputs.tables["units"].join(states, on="unit").join(self.first_hour, on="unit")
        for row in rows.join(self.room_to_ramp, on="unit", how="left").iter_rows(named=True):
            unit, mw = row["unit"], row["left_mw"]
            was_h, left_h = (row[name] or -float("inf") for name in ("initial_hours", "left_h"))
            state = "on" if was_h > 0 else "off"
            if (left_h > 0) != (was_h > 0):
                # It does no harm to stop early if it stops at midnight anyway.
                if unit in minds_state and (left_h > 0 or row["is_on"]):
                    found[unit] = f"to be {state}"
                continue
            held_h = (row["change"] or float("inf")) - 1 if row["is_on"] == (was_h > 0) else 0
            minimum_h = row["min_up_h" if was_h > 0 else "min_down_h"]
            if unit in self._limited and abs(left_h) < min(minimum_h - held_h, abs(was_h)):
                found[unit] = f"to have been {state} for longer"
            elif mw is not None and not (
                (row["least_mw"] or 0) - TOLERANCE_MW <= mw
                and (row["most_mw"] is None or mw <= row["most_mw"] + TOLERANCE_MW)
            ):
                found[unit] = "room to ramp"
        return found

    def needs(self, earlier: DayBefore) -> pl.DataFrame:
        """Each unit's `least_mw`, `most_mw` and `stored_mwh`, where this run now meets them."""
        ends = earlier.storage_schedules.filter(pl.col("hour") == pl.max("hour"))
        stored = ends["unit", "stored_mwh"].join(self.inputs.tables["storage"], "unit", "semi")
        rows = pl.concat([self.room_to_ramp, stored], how="diagonal")
        return rows.filter(~pl.col("unit").is_in(list(self.misfits(earlier))))
