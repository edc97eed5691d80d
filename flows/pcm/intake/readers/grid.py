"""Finding a sheet's headers, and the rows under each."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import polars as pl

from pcm.intake.readers.cells import HEADER_WITHIN_ROWS, HeaderScore, Sheet, plain
from pcm_schemas import limits
from pcm_schemas.errors import BadInput, Fault

_MOST_HEADERS = 1000
# A number, date or hour that has no word in it.
_BARE_FIGURE = r"^(HE ?)?[-+$.]?[0-9][-+0-9.,:/ TZ\x00]*$"


@dataclass(frozen=True, eq=False)
class Grid:
    """One header and its rows. Files joined end to end have several."""

    file: str
    titles: dict[str, str]  # by the names of the columns of `cells`
    header_row: int
    cells: pl.DataFrame
    above: pl.DataFrame  # the rows before the sheet's first header
    delimiter: str | None

    def text(self, column: str) -> pl.Series:
        return self.cells[column].cast(pl.String)

    def fault(self, cause: str, title: str | None = None) -> Fault:
        return Fault(self.file, cause, self.header_row, title)

    def stray_cells(self) -> Iterator[Fault]:
        """Yield a fault for each row that has a value in a column with no header."""
        last = max(map(int, self.titles))
        for name in self.cells.columns[1:]:
            if name not in self.titles:
                cause = f"column {int(name) + 1} has a value but no name."
                if self.delimiter and int(name) > last:
                    cause = (
                        f"has more cells than the header's {last + 1}. "
                        f"A value that contains {self.delimiter!r} needs quotes."
                    )
                rows = self.cells["row"].filter(self.cells[name].is_not_null())
                yield from (Fault(self.file, cause, n) for n in rows.head(limits.FAULTS_OF_A_KIND))


def _rows(cells: pl.DataFrame) -> Iterator[tuple[int, tuple[str, ...]]]:
    return ((row, tuple(map(plain, texts))) for row, *texts in cells.iter_rows())


def find_grids(
    sheet: Sheet,
    file: str,
    score: HeaderScore,
    words: Collection[str],
    is_header: Callable[[Sequence[str], Sequence[str]], bool],
    figure_titles: Callable[[Sequence[str]], Collection[str]],
) -> list[Grid]:
    """Return a grid for each distinct header, or [] if no early row names a column.

    Any later header has one of `words` in it. `figure_titles` picks the titles of a header whose
    columns hold numbers or times.
    """
    cells = sheet.cells
    top = dict(_rows(cells.head(HEADER_WITHIN_ROWS)))
    best = max(top, key=lambda row: score(top[row]), default=0)
    if not best or not score(top[best]):
        return []
    headers = {best: top[best]}
    suspects = cells.filter(_has_one_of(cells, words))
    # Products such as startup are among the words, so many rows of bids are suspects.
    if not any(re.match(r"(he)?\d", word) for word in words):  # [columns] may map a number
        titles = figure_titles(top[best])
        names = [name for name, title in zip(cells.columns[1:], top[best]) if title in titles]
        suspects = suspects.filter(~_has_bare_figures(suspects, names))
    verdicts: dict[tuple[str, ...], bool] = {}
    for row, texts in _rows(suspects.head(100 * _MOST_HEADERS)):
        if texts not in verdicts:
            verdicts[texts] = is_header(texts, top[best])
        if verdicts[texts]:
            headers[row] = texts

    # The rows under headers that are alike make one grid. A header with no rows is only a title.
    starts = sorted(headers)
    positions = [*cells["row"].search_sorted(pl.Series(starts)), cells.height]
    parts: dict[tuple[str, ...], tuple[int, list[pl.DataFrame]]] = {}
    for row, (at, end) in zip(starts, pairwise(positions)):
        if end > at + 1 or row >= best:
            parts.setdefault(headers[row], (row, []))[1].append(cells[at + 1 : end])
    if len(parts) > _MOST_HEADERS:
        raise BadInput(Fault(file, f"has more than the limit of {_MOST_HEADERS:,} headers."))
    above = cells.head(HEADER_WITHIN_ROWS).filter(pl.col("row") < min(parts.values())[0])
    grids = []
    for texts, (row, pieces) in parts.items():
        titles = {name: title for name, title in zip(cells.columns[1:], texts) if title}
        body = _unmerged(pl.concat(pieces), sheet.merged, titles)
        grids.append(Grid(file, titles, row, body, above, sheet.delimiter))
        above = above.clear()
    return grids


def _has_one_of(cells: pl.DataFrame, words: Collection[str]) -> pl.Expr:
    columns = cells.get_columns()[1:21]
    fewer = (column if column.dtype == pl.String else column.unique() for column in columns)
    texts = pl.concat([column.cast(pl.String) for column in fewer], rechunk=False)
    texts = texts.filter(texts.str.contains(r"\p{L}")).unique()
    normalized = texts.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\W_]", "")
    titles = texts.filter(normalized.is_in(list(words))).to_list()
    return pl.any_horizontal(pl.col(column.name).is_in(titles) for column in columns)


def _has_bare_figures(cells: pl.DataFrame, names: Sequence[str]) -> pl.Expr:
    """Return whether a row has a number, date or hour in these columns, and no words there."""
    filled, worded = [pl.lit(False)], [pl.lit(False)]
    for name in names:
        texts = cells[name].unique().cast(pl.String)
        others = texts.filter(~texts.str.contains(_BARE_FIGURE))
        filled.append(pl.col(name).is_not_null())
        if len(others):
            worded.append(pl.col(name).is_in(others.to_list()).fill_null(False))
    return pl.any_horizontal(filled) & ~pl.any_horizontal(worded)


def _unmerged(
    body: pl.DataFrame, merged: pl.DataFrame | None, titled: Collection[str]
) -> pl.DataFrame:
    """Return the rows with each merged range's value copied to all its cells."""
    if merged is None or not merged.height:
        return body
    corners = [
        ranges.join(body.select(top="row", text=pl.col(str(left)).cast(pl.String)), on="top")
        for (left,), ranges in merged.group_by("left")
        if str(left) in body.columns
    ]
    if not corners:
        return body
    shown = pl.concat(corners).sort("top")
    for name in titled:
        ranges = shown.filter(pl.col("left") <= int(name), pl.col("right") >= int(name))
        if ranges.height:
            rows = body.select("row").join_asof(ranges, left_on="row", right_on="top")
            spread = rows.select(pl.when(pl.col("row") <= pl.col("bottom")).then("text"))["text"]
            body = body.with_columns(pl.col(name).cast(pl.String).fill_null(spread))
    return body
