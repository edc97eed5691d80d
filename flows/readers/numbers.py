"""Numbers as people write them. One that could be read two ways is refused, never guessed."""

import polars as pl

_CURRENCY = r"(?i)US\$|USD|EUR|GBP|[$€£]"
_SCIENTIFIC = r"([eE][+-]?[0-9]+)?"


def _pattern(decimal: str) -> str:
    """What a number looks like with this decimal mark, and the other mark for thousands."""
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}((({group}[0-9]{{2}})*{group}|[ '])[0-9]{{3}})+)"
    return rf"^[+-]?({whole}({point}[0-9]*)?|{point}[0-9]+){_SCIENTIFIC}%?$"


def _readings(texts: pl.Series) -> pl.DataFrame:
    """Each distinct text's value with a decimal point and with a decimal comma, or null."""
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

    frame = texts.drop_nulls().unique().to_frame("text").with_columns(tidy=tidy)
    return frame.select("text", value("."), value(","))


def parse_numbers(texts: pl.Series, delimiter: str | None, setting: str | None) -> pl.DataFrame:
    """`value` or `cause` for each distinct `text` in all of one file's number columns.

    The file's own unambiguous numbers decide its decimal mark. Failing that, a file whose format
    rules out a decimal comma uses a point, and any other needs the `decimal_mark` setting.
    """
    frame = _readings(texts)
    point, comma, text = pl.col("."), pl.col(","), pl.col("text")
    shown = {
        ".": frame.filter(point.is_not_null() & comma.is_null())["text"].sort(),
        ",": frame.filter(comma.is_not_null() & point.is_null())["text"].sort(),
    }
    two_ways = frame.filter(point != comma)["text"]
    mark = setting
    if len(shown["."]) or len(shown[","]):
        mark = max(shown, key=lambda candidate: len(shown[candidate]))
    elif delimiter in (",", None):
        commas = two_ways.filter(two_ways.str.contains(","))
        if commas.str.contains("$", literal=True).all():
            mark = "."

    unreadable = pl.format("'{}' is not a number. Leave the cell blank if it has no value.", text)
    cause = pl.when(point.is_null() & comma.is_null()).then(unreadable)
    if mark is None:
        value = pl.when(point == comma).then(point)
        advice = 'Set decimal_mark = "." or "," in market.toml.'
        cause = cause.when(point != comma).then(  # type: ignore[assignment]
            pl.format("'{}' could be {} or {}. " + advice, text, point, comma)
        )
    else:
        value = pl.col(mark)  # type: ignore[assignment]
        example = shown[mark][0] if len(shown[mark]) else mark
        mixed = pl.format(
            "'{}' has another decimal mark than '{}' in the same file.", text, pl.lit(example)
        )
        cause = cause.when(value.is_null()).then(mixed)  # type: ignore[assignment]
    return frame.select("text", value=value + 0.0, cause=cause)
