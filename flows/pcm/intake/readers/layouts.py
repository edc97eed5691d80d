"""From a table as it is laid out to one row for each value, under the table's own column names.

Beside those columns a row may have NAME:scale, to convert its unit, and a `role` in a sum.
"""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping

import polars as pl

from pcm.intake.readers.cells import Notify, plain, too_many_rows
from pcm.intake.readers.grid import Grid
from pcm.intake.readers.headers import Heading, Places, Vocabulary, columns_of, place_and_heading
from pcm_schemas import limits
from pcm_schemas.errors import BadInput, Fault, did_you_mean
from pcm_schemas.inputs import table_schema
from pcm_schemas.rows import ROW_MODELS

# Roles. A total is checked and dropped. A skipped part is dropped, but may be in a total.
TOTAL, SKIPPED = "total", "skipped"
_TOTAL = r"(?i)^((grand|sub|system|daily)[ _-]?)?(totals?|sum):?$"


def named_columns(grid: Grid, words: Vocabulary, notify: Notify) -> pl.DataFrame:
    """Return the grid with one row for each value, under the table's column names.

    Raises BadInput unless every column is understood, or skipped on purpose.
    """
    table, faults = words.table, list[Fault]()
    headings: dict[str, Heading] = {}
    others: dict[str, str] = {}
    seen = set[object]()
    for at, title in grid.titles.items():
        try:
            heading = words.heading(title)
        except ValueError as error:
            faults.append(grid.fault(str(error), title))
            continue
        key = (heading.column, heading.product, heading.block) if heading else title
        if key in seen and (heading is None or heading.column):
            faults.append(grid.fault("this column appears twice.", title))
        elif heading is None:
            others[at] = title
        elif heading.column:
            headings[at] = heading
        seen.add(key)

    named = {heading.column: at for at, heading in headings.items() if not heading.product}
    offers = {at: heading for at, heading in headings.items() if heading.product}
    wide = table == "load" and bool(others) and not named.keys() & {"bus", "zone", "mw"}
    given = {"bus", "mw"} if wide else {"product"} if offers else set()
    implied = None if wide or named.keys() & {"bus", "zone"} else words.places.implied
    given |= {"bus"} if implied else set()
    faults += _header_faults(grid, table, {*named, *given}, [] if wide else others.values())
    if offers and (clash := named.keys() & {"product", "mw", "price", "hours_off"}):
        cause = f"does not go with a column for each product, such as {grid.titles[min(offers)]}."
        faults += [grid.fault(cause, grid.titles[named[name]]) for name in sorted(clash)]
    if faults:
        raise BadInput(faults)
    _titles(grid, table, named, notify)
    if "interval_start" in named and "mw" in named and headings[named["mw"]].is_energy:
        _require_whole_hours(grid, named["interval_start"], named["mw"])

    rows = grid.cells.select(
        "row",
        *_values({at: headings[at] for at in named.values()}),
        **_mark_totals(grid, table, named),
    )
    if wide:
        skipped = [at for at, title in grid.titles.items() if words.renamed(title) == ""]
        places = {at: words.renamed(title) or title for at, title in others.items()}
        headings |= {
            at: place_and_heading(title)[1]
            for at, title in others.items()
            if title not in words.places
        }
        for at in others.keys() & headings.keys():
            if headings[at].is_energy and "interval_start" in named:
                _require_whole_hours(grid, named["interval_start"], at)
        rows = _wide_load(grid, rows, places, skipped, headings, words.places)
    elif offers:
        rows = _wide_offers(grid, rows, offers)
    elif implied:
        rows = rows.with_columns(bus=pl.lit(implied))
    elif table == "load":
        rows = _places_called_total(rows, words.places)
    for at, heading in headings.items():
        if heading.scale != 1:
            notify(
                f"{grid.file}: {grid.titles[at]} is in {heading.unit.upper()}, "
                f"so it was multiplied by {heading.scale:g}."
            )
    return rows


def _header_faults(
    grid: Grid, table: str, present: set[str], unknown: Collection[str]
) -> Iterator[Fault]:
    columns = columns_of(table)
    for title in unknown:
        hint = did_you_mean(title, columns) or f" The columns are: {', '.join(columns)}."
        advice = f"To map or skip it, name it under [columns.{table}] in market.toml."
        yield grid.fault(f"no such column.{hint} {advice}", title)
    present |= {"trade_date", "hour"} if "interval_start" in present else set()
    present |= {"bus"} if "zone" in present and table == "load" else set()
    for name, spec in ROW_MODELS[table].model_fields.items():
        if spec.is_required() and name not in present:
            yield grid.fault("this required column is missing.", name)
    if table == "outages" and not present & {"line", "unit"}:
        yield grid.fault(
            "this column is missing, and so is unit. One of the two is required.", "line"
        )


def _titles(grid: Grid, table: str, named: Mapping[str, str], notify: Notify) -> None:
    """Name the rows above the header as titles. Raises BadInput if one looks like data."""
    schema, fields = table_schema(table), ROW_MODELS[table].model_fields
    required = {n: at for n, at in named.items() if n not in fields or fields[n].is_required()}
    numeric = [at for n, at in required.items() if schema.get(n) != pl.String and n != "zone"]
    for row in grid.above.iter_rows(named=True):
        filled = all(row[at] for at in required.values())
        if filled and numeric and all(re.match(r"[-+.$]?\d", row[at]) for at in numeric):
            cause = f"looks like data, but stands above the header in row {grid.header_row}."
            raise BadInput(Fault(grid.file, cause, row["row"]))
    name_titles(grid, notify)


def name_titles(grid: Grid, notify: Notify) -> None:
    """Give a notice of the rows that were skipped above the header."""
    if grid.above.height:
        first, last = grid.above["row"][0], grid.above["row"][-1]
        text = next(plain(cell) for cell in grid.above.row(0)[1:] if cell)
        rows = f"row {first} was" if first == last else f"rows {first} to {last} were"
        notify(f"{grid.file}: {rows} skipped as a title above the header ({text[:40]!r}).")


def _require_whole_hours(grid: Grid, stamps: str, values: str) -> None:
    if grid.text(stamps).str.contains(r"[ T]\d\d?:(?:0[1-9]|[1-5]\d)").any():
        cause = "is energy, in rows that may be shorter than an hour. Give the average MW."
        raise BadInput(grid.fault(cause, grid.titles[values]))


def _values(headings: Mapping[str, Heading]) -> Iterator[pl.Expr]:
    for at, heading in headings.items():
        yield pl.col(at).alias(heading.column)
        if heading.scale != 1:
            yield pl.lit(heading.scale).alias(f"{heading.column}:scale")


def _mark_totals(grid: Grid, table: str, named: Mapping[str, str]) -> dict[str, pl.Expr]:
    """Return the `role` column. A unit or bus that is called Total is not a total."""
    schema, fields = table_schema(table), ROW_MODELS[table].model_fields
    times = [at for n, at in named.items() if n in ("trade_date", "hour", "interval_start")]
    ids = [
        at for n, at in named.items() if schema.get(n, pl.String) == pl.String and at not in times
    ]
    required = [at for n, at in named.items() if n in fields and fields[n].is_required()]
    required = [at for at in required if at in times + ids]

    def says(columns: list[str]) -> pl.Expr:
        # Distinct texts first, which are few.
        found = (at for at in columns if _has_a_total(grid.cells[at].unique()))
        return pl.any_horizontal(False, *(is_total(pl.col(at)) for at in found))

    incomplete = pl.any_horizontal(False, *(pl.col(at).is_null() for at in required))
    total = says(times) | (says(ids) & incomplete)
    return {"role": pl.when(total).then(pl.lit(TOTAL, pl.Categorical))}


def _has_a_total(texts: pl.Series) -> bool:
    return texts.cast(pl.String).str.contains(_TOTAL).any()


def is_total(text: pl.Expr) -> pl.Expr:
    """Return whether a text is Total, Sum or the like."""
    return text.cast(pl.String).str.contains(_TOTAL).fill_null(False)


def _places_called_total(rows: pl.DataFrame, places: Places) -> pl.DataFrame:
    for name in {"bus", "zone"} & set(rows.columns):
        labels = rows.select(pl.col(name).unique()).filter(is_total(pl.col(name)))[name]
        if totals := [label for label in labels if label not in places]:
            marked = pl.when(pl.col(name).is_in(totals)).then(pl.lit(TOTAL, pl.Categorical))
            rows = rows.with_columns(role=marked.otherwise("role"))
    return rows


def _wide_offers(grid: Grid, rows: pl.DataFrame, offers: Mapping[str, Heading]) -> pl.DataFrame:
    """Return a row for each block (MW1, Price1 and so on) and each product that has columns."""
    groups: dict[tuple[str | None, int], dict[str, Heading]] = {}
    for at, heading in offers.items():
        groups.setdefault((heading.product, heading.block), {})[at] = heading
    parts, count = [], 0
    for (product, block), headings in groups.items():
        values = grid.cells.select(*_values(headings))
        filled = pl.any_horizontal(pl.col(h.column).is_not_null() for h in headings.values())
        own = rows.hstack(values).filter(filled)
        if (count := count + own.height) > limits.ROWS:
            raise too_many_rows(grid.file, count)
        parts.append(
            own.cast({heading.column: pl.String for heading in headings.values()}).with_columns(
                product=pl.lit(product, pl.Categorical), block=pl.lit(block, pl.Int8)
            )
        )
    empty = grid.cells.filter(pl.all_horizontal(pl.col(list(offers)).is_null()))["row"].head(50)
    if len(empty):
        cause = "offers nothing. To withdraw the unit, offer 0 MW."
        raise BadInput(Fault(grid.file, cause, row) for row in empty)
    return pl.concat(parts, how="diagonal").sort("row", "block", maintain_order=True)


def _wide_load(
    grid: Grid,
    rows: pl.DataFrame,
    titles: Mapping[str, str],
    skipped: list[str],
    headings: Mapping[str, Heading],
    places: Places,
) -> pl.DataFrame:
    """Return a row for each cell of a file with a column for each bus or zone, or total."""
    names = {
        at: title if title in places else place_and_heading(title)[0]
        for at, title in titles.items()
    }
    totals = [at for at, name in names.items() if re.match(_TOTAL, name) and name not in places]
    kind, ids = _wide_places(grid, {a: n for a, n in names.items() if a not in totals}, places)
    roles = dict.fromkeys(totals, TOTAL) | dict.fromkeys(skipped if totals else (), SKIPPED)
    columns = [*ids, *roles]
    if (count := rows.height * len(columns)) > limits.ROWS:
        raise too_many_rows(grid.file, count)
    about = pl.DataFrame(
        {
            kind: pl.Series([ids.get(at) for at in columns], dtype=pl.Categorical),
            "part": pl.Series([roles.get(at) for at in columns], dtype=pl.Categorical),
            "mw:scale": [headings.get(at, Heading("mw")).scale for at in columns],
        }
    )
    values = grid.cells.select(pl.concat_list(pl.col(columns).cast(pl.String)).alias("mw"))
    long = rows.join(about, how="cross", maintain_order="left_right")
    long = long.with_columns(values["mw"].explode(), role=pl.coalesce("part", "role"))
    # The total of a skipped column checks nothing.
    return long.filter(
        ~(pl.col("part").eq_missing(SKIPPED) & pl.col("row").is_in(_total_rows(rows)))
    ).drop("part")


def _total_rows(rows: pl.DataFrame) -> pl.Series:
    return rows.drop_nulls("role")["row"].implode()


def _wide_places(
    grid: Grid, titles: Mapping[str, str], places: Places
) -> tuple[str, dict[str, str]]:
    """Return "bus" or "zone" for a wide file's columns, and each column's id."""

    def find(title: str, kind: str, ids: Collection[str]) -> str | None:
        title = unicodedata.normalize("NFC", title).replace("\u00a0", " ")
        bare = re.sub(rf"(?i)^{kind}[ _:]*", "", title)
        return title if title in ids else bare if bare in ids else None

    found = {
        "bus": [find(title, "bus", places.buses) for title in titles.values()],
        "zone": [find(title, "zone", places.zones) for title in titles.values()],
    }
    kind = min(found, key=lambda candidate: found[candidate].count(None))
    ids = {at: place for at, place in zip(titles, found[kind]) if place}
    if unknown := [grid.titles[at] for at in titles if at not in ids]:
        choices = [*places.buses, *places.zones, *columns_of("load")]
        advice = "To map or skip it, name it under [columns.load] in market.toml."
        raise BadInput(
            grid.fault(f"no such column, bus or zone.{did_you_mean(t, choices)} {advice}", t)
            for t in unknown[:50]
        )
    if not ids:
        raise BadInput(grid.fault("has a total, but no column for a bus or a zone."))
    if len(set(ids.values())) < len(ids):
        raise BadInput(grid.fault(f"two columns name the same {kind}."))
    shared = [places.zones[zone] for zone in found["zone"] if zone]
    if kind == "bus" and len(shared) == len(ids) and any(any(z.values()) for z in shared):
        first = next(iter(ids.values()))
        cause = f"these columns could be buses or zones. Write 'bus {first}' or 'zone {first}'."
        raise BadInput(grid.fault(cause))
    return kind, ids
