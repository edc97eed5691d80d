"""A case's fields from its MATLAB file. Code is never run, so any that changes it is refused."""

import re
from collections.abc import Collection, Iterator

from pcm_schemas.errors import BadInput, Fault

# Each row of a matrix, with its line in the file.
Matrix = list[tuple[int, list[float]]]

_BLOCK_COMMENT = re.compile(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$")
# A quote after a value transposes it. Anywhere else it starts a text.
_TEXT = r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""
_COMMENT = re.compile(rf"({_TEXT})|(\.\.\.).*|[%#].*")
_TOKEN = re.compile(rf"{_TEXT}|\.\.\.\n|[\[\](){{}};,\n]")
_ASSIGNMENT = re.compile(r"(\w+|\[[\w\s,~.]*\])\s*(?:\.(\w+))?([^=]*)=(?!=)\s*(.*)", re.DOTALL)
_LITERAL = re.compile(rf"\[[^\[\]]*\]|{_TEXT}|[-+\d.eE]+")
_HARMLESS = re.compile(r"function\b.*|end|endfunction|return|define_constants", re.DOTALL)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement, with the line on which it starts."""
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), text)
    text = _COMMENT.sub(lambda found: found[1] or found[2] or "", text)
    start, line, depth = 0, 1, 0
    for token in _TOKEN.finditer(text):
        depth += (token[0] in "[({") - (token[0] in "])}")
        if token[0] in ";,\n" and depth <= 0:
            yield line, text[start : token.start()].strip()
            line, start = line + text.count("\n", start, token.end()), token.end()
    yield line, text[start:].strip()


class Case:
    """A case's fields. Those in `used`, the version and the base must be set once, to literals."""

    def __init__(self, text: str, file: str, used: Collection[str]) -> None:
        self.file = file
        self.fields: dict[str, tuple[int, str]] = {}
        named = re.search(r"(?m)^[ \t]*function\s+(\w+)\s*=", text)
        case = named[1] if named else next(iter(re.findall(r"(\w+)\.bus\s*=", text)), "mpc")
        for line, statement in _statements(text):
            if not statement or _HARMLESS.fullmatch(statement):
                continue
            parts = _ASSIGNMENT.fullmatch(statement)
            if parts and not re.search(r"\b(eval\w*|load|run|assignin)\s*\(", statement):
                target, field, part, value = parts.groups()
                if case not in re.findall(r"\w+", target) and not re.match(r"\w", part.strip()):
                    if target not in ("if", "for", "while", "switch"):
                        continue  # it sets some other variable
                elif field:
                    if re.fullmatch(r"(\.\w+)+\s*", part) and field + part.strip() in used:
                        field, part = field + part.strip(), ""
                    plain = (
                        not part.strip() and _LITERAL.fullmatch(value) and field not in self.fields
                    )
                    if plain or not any(
                        field == u.partition(".")[0] for u in (*used, "version", "baseMVA")
                    ):
                        self.fields.setdefault(
                            field, (line + statement.count("\n", 0, parts.start(4)), value)
                        )
                        continue
                elif not self.fields and re.fullmatch(r"struct(\(\))?|\[\]", value):
                    continue
            cause = (
                "is MATLAB code, which is not run but could change the case. Save it with savecase."
            )
            raise BadInput(Fault(file, cause, line))

    def text(self, name: str) -> str | None:
        """Return a field's text without its quotes, or None if it is not set."""
        return self.fields[name][1].strip("'\"") if name in self.fields else None

    def matrix(self, name: str, ragged: bool = False) -> Matrix:
        """Return a field's rows of numbers, each with its line. If `ragged`, lengths may differ."""
        if name not in self.fields:
            raise BadInput(
                Fault(self.file, f"has no mpc.{name} = [...], as a MATPOWER case needs.")
            )
        first, text = self.fields[name]
        rows, carried = [], ""
        for line, content in enumerate(text.strip("[]").split("\n"), first):
            content, continued, _ = f"{carried} {content}".partition("...")
            carried = content if continued else ""
            for row in () if continued else content.split(";"):
                try:
                    if values := [float(cell) for cell in row.replace(",", " ").split()]:
                        rows.append((line, values))
                except ValueError as error:
                    raise BadInput(Fault(self.file, f"{error}.", line, name)) from None
        if not ragged and (uneven := [line for line, row in rows if len(row) != len(rows[0][1])]):
            raise BadInput(Fault(self.file, "is not as long as the first row.", uneven[0], name))
        return rows
