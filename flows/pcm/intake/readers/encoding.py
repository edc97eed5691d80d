"""Bytes to text, for every reader and importer."""

import codecs
import re
from math import inf

import charset_normalizer
from charset_normalizer.utils import iana_name

from pcm.intake.readers.cells import Notify
from pcm_schemas.errors import BadInput, Fault

# The library reads damaged UTF-8, and other scripts, as Windows-1252. A garbled name is then
# another participant, whose bid adds to the real one's. Western text has only lone accents.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]")
_ADVICE = "Save it as UTF-8, or set encoding in market.toml."


def _unmarked_utf_16(head: bytes) -> list[str]:
    """With no byte-order mark, the library takes almost any bytes for UTF-16, in either order."""
    if head.count(0) <= len(head) / 4:
        return []
    return ["utf_16_le" if head[1::2].count(0) > head[::2].count(0) else "utf_16_be"]


def _not_text(data: bytes, file: str, expected: str) -> Fault:
    """Return why a file is not text, with the row of the first byte that does not fit."""
    if b"\0" not in data:
        try:
            data.decode(expected)
        except UnicodeDecodeError as error:
            row = data.count(b"\n", 0, error.start) + 1
            return Fault(file, f"is not valid {expected} text. {_ADVICE}", row=row)
    return Fault(file, "is damaged, or is not a text, xlsx or Parquet file.")


def encoding_of(data: bytes, file: str, setting: str | None, notify: Notify) -> str:
    """Return the file's encoding: Unicode, or else `setting`, which is Windows-1252 by default.

    Raises BadInput if the file is text in none of them.
    """
    expected = "UTF-8" if data.startswith(codecs.BOM_UTF8) else setting or "Windows-1252"
    code_page = iana_name(codecs.lookup(expected).name, strict=False)
    matches = charset_normalizer.from_bytes(
        data,
        cp_isolation=["utf_8", "utf_16", "utf_32", code_page, *_unmarked_utf_16(data[:200])],
        threshold=inf,  # a table of ids and figures is not too chaotic to be text
        preemptive_behaviour=False,
    )
    # The library scores prose, and can rank a short UTF-8 table below its misreading.
    ranked = sorted(matches, key=lambda match: match.encoding != "utf_8")
    found = next((match.encoding for match in ranked if "\0" not in str(match)), None)
    if found is None:
        raise BadInput(_not_text(data, file, expected))
    if found.startswith("utf_") or setting:
        return found
    if odd := _NOT_WESTERN.search(data):
        cause = f"has damaged UTF-8, or text that is not Windows-1252. {_ADVICE}"
        raise BadInput(Fault(file, cause, row=data.count(b"\n", 0, odd.start()) + 1))
    notify(
        f"{file} is not Unicode, so it was read as Windows-1252. If its names look wrong, "
        "save it as UTF-8 or, for a market's table, set encoding in market.toml."
    )
    return found
