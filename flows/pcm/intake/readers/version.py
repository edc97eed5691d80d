"""What reads a folder, so that no reading is trusted once that has changed."""

import sys
import zoneinfo
from hashlib import sha256
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import pcm_schemas

_LIBRARIES = "charset-normalizer", "polars", "pyarrow", "pydantic", "xlrd"


def _code_hash() -> str:
    """Of the source, since not every change of it comes with a new version number."""
    digest = sha256(repr([sys.version, *map(version, _LIBRARIES)]).encode())
    for package in (Path(__file__).parent, Path(pcm_schemas.__file__).parent):
        for path in sorted(package.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


# Taken at once, since a service can outlive the source that it loaded.
CODE = _code_hash()


def read_by(timezone: str) -> str:
    """A new law can move a clock change, and with it a day's hours."""
    places = [*map(Path, zoneinfo.TZPATH), files("tzdata") / "zoneinfo"]
    rules = next((p / timezone).read_bytes() for p in places if (p / timezone).is_file())
    return sha256(CODE.encode() + rules).hexdigest()
