"""Which stored rows count: those that no sale or retirement undid, and each bidder's latest."""

from collections.abc import Sequence
from datetime import date

import polars as pl

from pcm.store.session import Session
from pcm_schemas.checks.faults import date_spans
from pcm_schemas.fleet import Tables, dated_rows, is_in_force
from pcm_schemas.inputs import DayInputs, Market
from pcm_schemas.rows import DAILY, REPLACES, ROW_MODELS
from pcm_schemas.standing import BIDDERS, SERIES

_OWNERS_IN_RUNS = """SELECT trade_date, unit, participant FROM current_runs JOIN (
    SELECT input_hash, unit, participant FROM input_units
    UNION ALL SELECT input_hash, unit, participant FROM input_storage) USING (input_hash)"""
_LAPSED = pl.Schema(
    {"submission_id": pl.Int64(), "trade_date": pl.Date(), "kind": pl.String(), "id": pl.String()}
)


def lapsed(
    session: Session, name: str, dated: pl.DataFrame, dates: list[date] | None
) -> pl.DataFrame:
    """Return the submission, date, kind and id of rows for a unit or line that was retired or sold.

    They were accepted before its dates were set. `dated` has those, as `dated_rows` gives them.
    """
    found = [_LAPSED.to_frame()]
    for kind in ROW_MODELS[name].refers.keys() & set(dated["kind"]):
        holders = dated.filter(kind=kind)
        sent = session.frame(
            f"""SELECT DISTINCT submission_id, trade_date, {kind} AS id, participant AS sender
            FROM submitted_{name} JOIN submissions USING (submission_id)
            WHERE {kind} IN (SELECT unnest($1::TEXT[]))
                AND ($2::DATE[] IS NULL OR trade_date IN (SELECT unnest($2::DATE[])))""",
            holders["id"].to_list(),
            dates,
        )
        held = sent.join(holders, on="id").filter(is_in_force(pl.col("trade_date")))
        valid = held.filter((pl.col("sender") == pl.col("participant")).fill_null(True))
        gone = sent.join(valid, on=["submission_id", "trade_date", "id"], how="anti")
        found.append(gone.with_columns(kind=pl.lit(kind)).select(*_LAPSED))
    return pl.concat(found)


def lapses(session: Session, fleet: Tables, dates: list[date]) -> list[str]:
    """Return a notice for each submission's unit or line whose rows on these dates have lapsed."""
    rows = pl.concat(lapsed(session, name, dated_rows(fleet), dates) for name in DAILY)
    found = (
        rows.group_by("submission_id", "kind", "id").agg("trade_date").sort("submission_id", "id")
    )
    return [
        f"Warning: the rows of submission {number} for {kind} {id_} have lapsed on "
        f"{date_spans(days)}, since it is retired or sold by then."
        for number, kind, id_, days in found.rows()
    ]


def submitted(name: str, gone: pl.DataFrame, without: Sequence[int]) -> tuple[str, list[object]]:
    """Return a query of a table's submitted rows, with `arrived_at` and `sender`, and its values.

    It leaves out the `lapsed` rows in `gone`, and the submissions in `without`.
    """
    query = f"""SELECT s.*, arrived_at, u.participant AS sender
        FROM submitted_{name} s JOIN submissions u USING (submission_id)
        WHERE NOT list_contains(?::BIGINT[], submission_id)"""
    values: list[object] = [list(without)]
    for (kind,), rows in gone.group_by("kind"):
        query += f""" AND NOT EXISTS (
            FROM (SELECT unnest(?::BIGINT[]) AS n, unnest(?::DATE[]) AS d, unnest(?::TEXT[]) AS id)
            WHERE n = s.submission_id AND d = s.trade_date AND id = s.{kind})"""
        values += [column.to_list() for column in rows.drop("kind")]
    return query, values


def _of_final_days(name: str) -> str:
    """Return a query of the offers filed for final days, which the folder may no longer have."""
    same = " AND ".join(f"s.{column} = i.{column}" for column in BIDDERS[name])
    return f"""SELECT i.* EXCLUDE (input_hash), 'run ' || run_id AS file, 0 AS "row"
        FROM input_{name} i
        JOIN (SELECT input_hash, run_id FROM runs SEMI JOIN closed_days USING (run_id))
            USING (input_hash)
        WHERE NOT EXISTS (FROM input_standing_offers s WHERE s.input_hash = i.input_hash AND {same}
            AND (s.unit IS NULL) = {name != "bids"})"""


def latest_rows(
    session: Session,
    name: str,
    day: date,
    market: Market,
    without: Sequence[int] = (),
    only: pl.DataFrame | None = None,
    kept: DayInputs | None = None,
) -> pl.DataFrame:
    """Return each series' rows of its latest date before the day, or those of the series in `only`.

    Bids have a column `owner`: who sent them, or else whose the unit was in that date's run.
    Where offers stand, a final day's offers count although they have left the folder.
    """
    series = ", ".join(SERIES[name])
    dated = kept.dated_rows if kept else dated_rows(market.tables)
    sent, values = submitted(name, lapsed(session, name, dated, None), without)
    sources = [f"SELECT *, 1 AS rank FROM ({sent})", f"SELECT *, 2 AS rank FROM market_{name}"]
    if (kept or market).settings.standing_offers and name in BIDDERS:
        sources.append(f"SELECT *, 3 AS rank FROM ({_of_final_days(name)})")
    filed = f"FROM ({' UNION ALL BY NAME '.join(sources)})"
    query = (
        f"SELECT {series}, max(trade_date) AS trade_date {filed} WHERE trade_date < ? GROUP BY ALL"
    )
    latest = session.frame(query, *values, day)
    if only is not None:
        latest = latest.join(only, on=SERIES[name], how="semi")
    named = ", ".join(f"unnest(?::TEXT[]) AS {column}" for column in SERIES[name])
    # The bounds let DuckDB skip the other dates' blocks.
    rows = session.frame(
        f"""SELECT * EXCLUDE (submission_id, arrived_at, rank) {filed}
        SEMI JOIN (SELECT {named}, unnest(?::DATE[]) AS trade_date)
            USING ({series}, trade_date)
        WHERE trade_date >= ? AND trade_date < ?
        QUALIFY 1 = rank() OVER (PARTITION BY {", ".join(REPLACES[name])}
            ORDER BY rank, arrived_at DESC, submission_id DESC)""",
        *values,
        *(column.to_list() for column in latest),
        min(latest["trade_date"], default=day),
        day,
    )
    if name != "bids":
        return rows.drop("sender")
    query = f"FROM ({_OWNERS_IN_RUNS}) WHERE trade_date IN (SELECT unnest(?::DATE[]))"
    owners = session.frame(query, rows["trade_date"].unique().to_list())
    rows = rows.join(owners, on=["trade_date", "unit"], how="left")
    return rows.with_columns(owner=pl.coalesce("sender", "participant")).drop(
        "sender", "participant"
    )


def marks_of_history(session: Session) -> dict[date, object]:
    """Return by date a value for all that `latest_rows` reads of it, but for its own rows."""
    query = f"""SELECT trade_date, sum(hash(t)) FROM (
        FROM ({_OWNERS_IN_RUNS}) r WHERE NOT EXISTS (
            FROM (FROM market_units UNION ALL BY NAME FROM market_storage) m
            WHERE (m.unit, m.participant) = (r.unit, r.participant)
                AND r.trade_date BETWEEN coalesce(from_date, r.trade_date)
                    AND coalesce(to_date, r.trade_date))
        UNION ALL SELECT trade_date, NULL, NULL FROM closed_days) t GROUP BY 1"""
    return dict(session.rows(query))
