"""Zip files of tables, unpacked in memory one file at a time."""

import io
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

from pcm_schemas import limits
from pcm_schemas.errors import BadInput, Fault

_STARTS = b"PK\x03\x04", b"PK\x05\x06"
_DIRECTORY_ENTRY = b"PK\x01\x02"
# Office formats are zips too, and each has one of these.
_OF_A_DOCUMENT = {"[content_types].xml", "xl/workbook.xml", "mimetype"}
_DAMAGE = BadZipFile, EOFError, OSError, ValueError, NotImplementedError, OverflowError, zlib.error
_MOST_NESTED = 3


def _opened(data: bytes, file: str) -> ZipFile:
    # Counted first, since ZipFile takes memory for every entry.
    if data.count(_DIRECTORY_ENTRY) > limits.ZIPPED_FILES:
        raise BadInput(Fault(file, f"holds more than the limit of {limits.ZIPPED_FILES:,} files."))
    return ZipFile(io.BytesIO(data))


def is_zip(data: bytes, file: str) -> bool:
    """Return whether the data is a zip and not a workbook. If it is damaged, its name decides."""
    if not data.startswith(_STARTS):
        return False
    try:
        return not _OF_A_DOCUMENT & {name.lower() for name in _opened(data, file).namelist()}
    except _DAMAGE:
        return file.lower().endswith(".zip")


def _is_visible(entry: ZipInfo) -> bool:
    parts = set(PurePosixPath(entry.filename).parts) - {".."}
    return not entry.is_dir() and not any(p.startswith((".", "~$", "__MACOSX")) for p in parts)


def zipped_names(data: bytes, file: str) -> list[str]:
    """Return the names of a zip's files without unpacking any, or [] if it is damaged."""
    try:
        return [entry.filename for entry in filter(_is_visible, _opened(data, file).infolist())]
    except _DAMAGE:
        return []


def zipped_files(data: bytes, file: str) -> Iterator[tuple[str, bytes]]:
    """Yield each file's name, as in load.zip/monday.csv, and content. Nested zips are opened."""
    size = count = 0

    def within(data: bytes, name: str, depth: int) -> Iterator[tuple[str, bytes]]:
        nonlocal size, count
        archive = _opened(data, name)
        entries = sorted(filter(_is_visible, archive.infolist()), key=lambda e: e.filename)
        # No entry gives more than the size that it states.
        size, count = size + sum(entry.file_size for entry in entries), count + len(entries)
        if size > limits.FILE_BYTES:
            cause = f"unpacks to {size:,} bytes, above the limit of {limits.FILE_BYTES:,}."
            raise BadInput(Fault(file, cause))
        if count > limits.ZIPPED_FILES or depth > _MOST_NESTED:
            cause = f"{limits.ZIPPED_FILES:,} files, or of zips {_MOST_NESTED} deep."
            raise BadInput(Fault(file, f"is above the limit of {cause}"))
        for entry in entries:
            inner = f"{name}/{entry.filename}"
            content = _content(archive, entry, inner)
            if is_zip(content, inner):
                yield from within(content, inner, depth + 1)
            else:
                yield inner, content

    try:
        yield from within(data, file, 1)
    except _DAMAGE:
        raise BadInput(Fault(file, "is a damaged or cut-off zip file.")) from None


def _content(archive: ZipFile, entry: ZipInfo, name: str) -> bytes:
    if entry.flag_bits & 1:
        raise BadInput(Fault(name, "needs a password. Zip it again without one."))
    # Other methods can swell without limit before their size is checked.
    if entry.compress_type not in (ZIP_STORED, ZIP_DEFLATED):
        raise BadInput(Fault(name, "is packed in a way that is not read. Zip it with deflate."))
    with archive.open(entry) as packed:
        return packed.read(entry.file_size + 1)
