"""The version of the reading code, so that rows read by another version are read again."""

import sys
import zoneinfo
from hashlib import sha256
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import pcm_schemas

_LIBRARIES = "charset-normalizer", "polars", "pyarrow", "pydantic", "xlrd"


def _code_hash() -> str:
    """Return a hash of the source, which can change without a new version number."""
    digest = sha256(repr([sys.version, *map(version, _LIBRARIES)]).encode())
    for package in (Path(__file__).parent, Path(pcm_schemas.__file__).parent):
        for path in sorted(package.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


# Taken at once, since a service can outlive the source that it loaded.
CODE = _code_hash()


def read_by(timezone: str) -> str:
    """Return a hash of the reading code and the time zone's rules, which set a day's hours."""
    places = [*map(Path, zoneinfo.TZPATH), files("tzdata") / "zoneinfo"]
    rules = next((p / timezone).read_bytes() for p in places if (p / timezone).is_file())
    return sha256(CODE.encode() + rules).hexdigest()
