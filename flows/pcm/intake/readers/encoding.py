"""Bytes to text, for every reader and importer."""

import codecs
from math import inf

import charset_normalizer
from charset_normalizer.utils import iana_name

from pcm.intake.readers.cells import Notify
from pcm_schemas.errors import BadInput, Fault


def encoding_of(data: bytes, file: str, setting: str | None, notify: Notify) -> str:
    """Return the file's encoding: Unicode, or else `setting`, which is Windows-1252 by default.

    Raises BadInput if the file is text in none of them.
    """
    code_page = iana_name(codecs.lookup(setting or "cp1252").name, strict=False)
    # Almost any bytes pass for UTF-16 with no byte-order mark, so that needs a newline in it.
    unmarked = [name for name in ("utf_16_le", "utf_16_be") if "\n".encode(name) in data]
    matches = charset_normalizer.from_bytes(
        data,
        cp_isolation=["utf_8", "utf_16", "utf_32", code_page, *unmarked],
        threshold=inf,  # a table of ids and figures is not too chaotic to be text
        preemptive_behaviour=False,
    )
    # The library scores prose, and can rank a short UTF-8 table below its misreading.
    ranked = sorted(matches, key=lambda match: match.encoding != "utf_8")
    found = next((match.encoding for match in ranked if "\0" not in str(match)), None)
    if found is None:
        cause = (
            f"is not text in Unicode or {setting or 'Windows-1252'}. "
            "Save it as UTF-8, or set encoding in market.toml."
        )
        raise BadInput(Fault(file, cause))
    if found == code_page and not setting:
        notify(
            f"{file} is not Unicode, so it was read as Windows-1252. If its names look wrong, "
            "save it as UTF-8 or, for a market's table, set encoding in market.toml."
        )
    return found
