"""Numbers as people write them. One that could be read two ways is refused, never guessed."""

from collections.abc import Iterable

import polars as pl

from pcm.intake.readers.cells import STORED_NUMBER

_CURRENCY = r"(?i)US\$|USD|EUR|GBP|[$€£]"
# Most numbers. With three decimals, the point could be a mark for thousands.
_PLAIN = r"^-?[0-9]+(\.([0-9]{1,2}|[0-9]{4,}))?$"
_SCIENTIFIC = r"([eE][+-]?[0-9]+)?"


def _pattern(decimal: str) -> str:
    """Return the pattern of a number with this decimal mark, and the other mark for thousands."""
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}((({group}[0-9]{{2}})*{group}|[ '])[0-9]{{3}})+)"
    return rf"^[+-]?({whole}({point}[0-9]*)?|{point}[0-9]+){_SCIENTIFIC}%?$"


def _readings(texts: pl.Series) -> pl.DataFrame:
    """Return each distinct text's value with a decimal point and with a decimal comma, or null."""
    text, distinct = pl.col("text"), texts.drop_nulls().unique()
    is_plain = distinct.str.contains(_PLAIN)
    number = text.cast(pl.Float64)
    if_whole = pl.when(~text.str.contains(".", literal=True)).then(number)
    plain = distinct.filter(is_plain).to_frame("text")
    plain = plain.with_columns(number.alias("."), if_whole.alias(","))
    if is_plain.all():
        return plain
    return pl.concat([plain, _other_readings(distinct.filter(~is_plain))])


def _other_readings(distinct: pl.Series) -> pl.DataFrame:
    text = pl.col("text")
    tidy = (
        text.str.replace(_CURRENCY, "")
        .str.replace_all("[\u00a0\u202f\u2009]", " ")
        .str.replace_all("\u2019", "'")
        .str.replace_all("[\u2212\u2013]", "-")
        .str.strip_chars()
        .str.replace(r"^\( *([^-+]*?) *\)$", "-${1}")
        .str.replace(r"^([^-+]+)-$", "-${1}")
        .str.replace(r"^([+-]) +", "${1}")
        .str.replace(r" +%$", "%")
    )

    def value(decimal: str) -> pl.Expr:
        bare = pl.col("tidy").str.replace_all("[ '%,]" if decimal == "." else "[ '%.]", "")
        number = bare.str.replace(",", ".").cast(pl.Float64, strict=False)
        number = pl.when(pl.col("tidy").str.ends_with("%")).then(number / 100).otherwise(number)
        return pl.when(pl.col("tidy").str.contains(_pattern(decimal))).then(number).alias(decimal)

    frame = distinct.to_frame("text")
    stored = frame.filter(text.str.ends_with(STORED_NUMBER))
    number = text.str.strip_suffix(STORED_NUMBER).cast(pl.Float64, strict=False)
    written = frame.filter(~text.str.ends_with(STORED_NUMBER)).with_columns(tidy=tidy)
    return pl.concat(
        [
            written.select("text", value("."), value(",")),
            stored.select("text", number.alias("."), number.alias(",")),
        ]
    )


class NumberReader:
    """Reads one file's numbers. Show it all their texts first, in any number of parts.

    The `decimal_mark` setting decides a number that could be read two ways, and else the file's
    other numbers do. Failing both, a file whose format rules out a decimal comma uses a point.
    """

    def __init__(
        self, parts: Iterable[pl.Series], delimiter: str | None, setting: str | None
    ) -> None:
        self._setting = setting
        point, comma = pl.col("."), pl.col(",")
        counts, self._examples, only_points = {".": 0, ",": 0}, dict[str, str](), True
        for texts in parts:
            frame = _readings(texts)
            for mark, own, other in ((".", point, comma), (",", comma, point)):
                if len(shown := frame.filter(own.is_not_null() & other.is_null())["text"]):
                    counts[mark] += len(shown)
                    self._examples.setdefault(mark, str(shown.min()))
            two_ways = frame.filter(point != comma)["text"]
            commas = two_ways.filter(two_ways.str.contains(","))
            only_points &= commas.str.contains("$", literal=True).all()
        self._mark = setting or ("." if only_points and delimiter in (",", None) else None)
        if self._examples:
            self._mark = max(counts, key=lambda candidate: counts[candidate])

    def read(self, texts: pl.Series) -> pl.DataFrame:
        """Return each distinct `text` with its `value`, or the `cause` of its refusal."""
        point, comma, text, mark = pl.col("."), pl.col(","), pl.col("text"), self._mark
        example = pl.lit(self._examples.get(mark or "", mark))
        doubt = pl.format("'{}' could be {} or {}. ", text, point, comma)
        value = pl.col(mark) if mark else pl.when(point == comma).then(point)
        if mark is None:
            doubt += 'Set decimal_mark = "." or "," in market.toml.'
        elif self._setting not in (None, mark):
            value = pl.when((point == comma).fill_null(True)).then(value)
            clash = f'market.toml has decimal_mark = "{self._setting}", but this file has '
            doubt += pl.format(clash + "'{}'.", example)
        cause = (
            pl.when(point.is_null() & comma.is_null())
            .then(pl.format("'{}' is not a number. Leave the cell blank if it has no value.", text))
            .when(value.is_null() & (point != comma))
            .then(doubt)
            .when(value.is_null())
            .then(
                pl.format(
                    "'{}' has another decimal mark than '{}' in the same file.", text, example
                )
            )
        )
        return _readings(texts).select("text", value=value + 0.0, cause=cause)
