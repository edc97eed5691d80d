"""The inputs of a cleared day that has begun: a rerun keeps its settings and standing data."""

from dataclasses import dataclass
from datetime import UTC, date, datetime
from hashlib import sha256

import polars as pl

from pcm.store.session import Session
from pcm_schemas.fleet import Tables, fleet_on, owners_of, sizes
from pcm_schemas.inputs import RESULT_SETTINGS, DayInputs, Market, canonical
from pcm_schemas.rows import REPLACES, ROW_MODELS, STANDING
from pcm_schemas.settings import Settings
from pcm_schemas.standing import SOLD, latest_before, sold_since

INITIAL = {"units": ["initial_hours", "initial_mw"], "storage": ["initial_mwh"]}
_RETIRING = "bids", "outages"  # the tables whose rows are of a unit or a line
# Each offer, with each open day that it is for or would stand on, whose last run lacks its owner.
_REACHED = """SELECT o.unit, o.trade_date, kept_on
    FROM (SELECT unnest(?::TEXT[]) AS unit, unnest(?::DATE[]) AS trade_date,
        unnest(?::TEXT[]) AS participant) o
    JOIN (SELECT r.trade_date AS kept_on, input_hash FROM runs r JOIN publications USING (run_id)
        QUALIFY publication_id = max(publication_id) OVER (PARTITION BY r.trade_date)) k
        ON kept_on >= o.trade_date
    WHERE NOT EXISTS (FROM closed_days c WHERE c.trade_date IN (o.trade_date, kept_on))
        AND (kept_on = o.trade_date OR EXISTS (FROM input_standing_offers s
            WHERE s.input_hash = k.input_hash AND s.unit = o.unit AND offered_for <= o.trade_date
                AND lapsed_because IS DISTINCT FROM ?))
        AND NOT EXISTS (FROM (FROM input_units UNION ALL BY NAME FROM input_storage) u
            WHERE u.input_hash = k.input_hash AND u.unit = o.unit
                AND u.participant = o.participant)"""


@dataclass(frozen=True)
class LastRun:
    """A day's current run, or the one that it lost with its load or its bids."""

    run_id: int
    input_hash: str
    is_carried: bool  # its units started from an earlier run
    void_digests: tuple[str, ...]  # of the offers and outages that were made void on its day


def last_runs(session: Session) -> dict[date, LastRun]:
    """Each day's most recently published run."""
    rows = session.rows(
        """SELECT r.trade_date, run_id, input_hash, coalesce(starting_state LIKE 'run %', false),
            ARRAY(SELECT digest FROM void_rows v WHERE v.trade_date = r.trade_date ORDER BY 1)
        FROM runs r JOIN publications p USING (run_id)
        QUALIFY publication_id = max(publication_id) OVER (PARTITION BY r.trade_date)"""
    )
    return {row[0]: LastRun(row[1], row[2], row[3], tuple(row[4])) for row in rows}


def has_begun(day: date, settings: Settings) -> bool:
    return settings.start_of(day) <= datetime.now(UTC)


def keeping_standing_offers(session: Session, settings: Settings) -> set[date]:
    """The open days that have begun, and were cleared with standing_offers."""
    query = """SELECT r.trade_date FROM current_runs r JOIN input_settings s USING (input_hash)
        WHERE s.standing_offers AND r.trade_date NOT IN (SELECT trade_date FROM closed_days)"""
    return {day for (day,) in session.rows(query) if has_begun(day, settings)}


def kept_from_owners(session: Session, bids: pl.DataFrame, market: Market) -> pl.DataFrame:
    """The unit and trade_date of each offer that reaches a begun day which lacks its owner.

    Such a day keeps another owner, or no such unit. `first` and `last` span those days.
    """
    begun = [d for d in bids["trade_date"].drop_nulls().unique() if has_begun(d, market.settings)]
    reached = pl.DataFrame(schema={"unit": pl.String, "trade_date": pl.Date, "kept_on": pl.Date})
    if begun:
        owners = owners_of(bids.filter(pl.col("trade_date").is_in(begun)), market.tables)
        reached = session.frame(_REACHED, *(column.to_list() for column in owners), SOLD)
    kept_on = pl.col("kept_on")
    days = [day for day in reached["kept_on"].unique() if has_begun(day, market.settings)]
    offers = reached.filter(kept_on.is_in(days)).group_by("unit", "trade_date")
    return offers.agg(first=kept_on.min(), last=kept_on.max())


def kept_dates(session: Session, day: date) -> pl.DataFrame:
    """The `dated_rows` that the day was last cleared with."""
    return session.frame("SELECT * EXCLUDE (trade_date) FROM kept_dates WHERE trade_date = ?", day)


def keep_dates(session: Session, inputs: DayInputs) -> None:
    """Put these inputs' `dated_rows` in place of their day's."""
    session.run("DELETE FROM kept_dates WHERE trade_date = ?", inputs.trade_date)
    session.append("kept_dates", inputs.dated_rows, trade_date=inputs.trade_date)


def _by_hour(load: pl.DataFrame) -> dict[tuple[int, str], dict[str, float]]:
    found: dict[tuple[int, str], dict[str, float]] = {}
    for hour, participant, bus, mw in load["hour", "participant", "bus", "mw"].rows():
        found.setdefault((hour, participant), {})[bus] = mw
    return found


def _spread_anew(then: DayInputs, buses: pl.DataFrame) -> pl.DataFrame:
    """The run's load in each zone, shared out among that zone's buses as they now are."""
    share = pl.col("load_share")
    share = pl.when(pl.len().over("zone") == 1).then(1).otherwise(share / share.sum().over("zone"))
    shares = buses.select("zone", "bus", share=share).filter(pl.col("share") > 0)
    zoned = then.tables["load"].join(then.tables["buses"]["bus", "zone"], on="bus")
    totals = zoned.drop_nulls("zone").group_by("hour", "participant", "zone").agg(pl.sum("mw"))
    spread = totals.join(shares, on="zone").with_columns(mw=pl.col("mw") * pl.col("share"))
    return pl.concat([spread, zoned.filter(pl.col("zone").is_null())], how="diagonal")


def _load_as_spread_then(market: Market, then: DayInputs) -> pl.DataFrame:
    """The market's load, with the run's rows for each hour that only new load shares moved."""
    load, place = market.tables["load"], ["bus", "zone", "load_share"]
    buses = canonical("buses", market.tables["buses"])
    if buses[place].equals(then.tables["buses"][place]):
        return load
    own = load.filter(trade_date=then.trade_date)
    expected = _by_hour(_spread_anew(then, buses))
    same = [
        key
        for key, now in _by_hour(own).items()
        if now.keys() == expected.get(key, {}).keys()
        and all(abs(mw - expected[key][bus]) < 1e-4 for bus, mw in now.items())
    ]
    keys = ["hour", "participant"]
    hours = pl.DataFrame(same, own[keys].schema, orient="row")
    parts = (
        load.filter(pl.col("trade_date") != then.trade_date),
        own.join(hours, on=keys, how="anti"),
        then.tables["load"].join(hours, on=keys, how="semi"),
    )
    return pl.concat(parts, how="diagonal").with_columns(pl.col("file").fill_null("load"))


def _by_digest(name: str, rows: pl.DataFrame) -> dict[str, pl.DataFrame]:
    """Each unit's offer for a day, or each line's or unit's outages, by a hash of the rows."""

    def digest(part: pl.DataFrame) -> str:
        unused = [column for column in ROW_MODELS[name].added if not part[column].count()]
        return sha256(repr(part.drop(unused).rows()).encode()).hexdigest()

    return {digest(part): part for part in canonical(name, rows).partition_by(REPLACES[name])}


def note_void_rows(session: Session, submission_id: int, void: Tables, left: Market) -> None:
    """Record hashes of the rows made void, so that no day keeps them as a retired unit's.

    `left` is the market without those rows.
    """
    for name in _RETIRING:
        standing = _by_digest(name, left.tables[name])
        gone = [
            (rows["trade_date"][0], digest)
            for digest, rows in _by_digest(name, void[name]).items()
            if digest not in standing
        ]
        frame = pl.DataFrame(gone, {"trade_date": pl.Date, "digest": pl.String}, orient="row")
        session.append("void_rows", frame, submission_id=submission_id)


def _with_rows_of_the_retired(
    market: Market, then: DayInputs, run: LastRun, name: str
) -> pl.DataFrame:
    """The market's bids or outages, plus the run's for units or lines that left the folder."""
    rows, lost = market.tables[name], then.tables[name]
    fleet = fleet_on(market.tables, then.trade_date)
    for key, tables in ROW_MODELS[name].refers.items():
        known = pl.concat([fleet[table].to_series(0) for table in tables.split()])
        lost = lost.filter(~pl.col(key).is_in(known.implode()).fill_null(False))
    if name == "bids":  # one that stood goes back to its own date, and so stands again
        stood = then.standing_offers.select("unit", trade_date="offered_for")
        lost = lost.update(stood, on="unit")
    lost = lost.join(rows, on=REPLACES[name], how="anti", nulls_equal=True)
    kept = [
        own.with_columns(file=pl.lit(name))
        for digest, own in _by_digest(name, lost).items()
        if digest not in run.void_digests
    ]
    return pl.concat([rows, *kept], how="diagonal")


def known_sales(market: Market, then: DayInputs) -> pl.DataFrame:
    """The run's `standing_offers`, plus each other earlier offer that a sale has made lapse.

    The run's own fleet has no dates, so only the market's can tell of these.
    """
    day, keys = then.trade_date, ["unit", "offered_for"]
    if not then.settings.standing_offers:
        return then.standing_offers
    earlier = latest_before("bids", market.tables["bids"], day)
    sold = earlier.filter(pl.col("unit").is_in(list(sold_since(earlier, market.tables, day))))
    owners = sizes(fleet_on(market.tables, day))
    as_then = owners.join(then.resources, on=["unit", "participant"], how="semi")
    others = (
        sold.select("unit", offered_for="trade_date", lapsed_because=pl.lit(SOLD))
        .join(as_then, on="unit", how="semi")
        .join(then.standing_offers, on=keys, how="anti")
    )
    return pl.concat([then.standing_offers, others], how="diagonal")


def with_first_states(tables: Tables, folder: Tables) -> dict[str, pl.DataFrame]:
    """The units and storage of `tables`, starting as the folder's files have them."""
    return {
        name: tables[name].update(folder[name]["unit", *columns], on="unit", include_nulls=True)
        for name, columns in INITIAL.items()
    }


def as_cleared(market: Market, then: DayInputs, run: LastRun, has_day_before: bool) -> Market:
    """The market's daily data, under the settings and standing data that a run had."""
    source = {
        "file": pl.lit(f"the standing data of run {run.run_id}"),
        "row": pl.lit(None, pl.Int64),
    }
    tables = {name: then.tables[name].with_columns(**source) for name in STANDING}
    if run.is_carried and not has_day_before:
        tables |= with_first_states(tables, fleet_on(market.tables, then.trade_date))
    tables["load"] = _load_as_spread_then(market, then)
    tables |= {name: _with_rows_of_the_retired(market, then, run, name) for name in _RETIRING}
    settings = {name: getattr(then.settings, name) for name in RESULT_SETTINGS}
    return Market(market.settings.model_copy(update=settings), {**market.tables, **tables})
