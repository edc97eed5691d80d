"""The example markets that ship with pcm."""

import tomllib
from pathlib import Path

from pcm.access import copy_as_private
from pcm_schemas.errors import BadInput, Fault

_HERE = Path(__file__).parents[1]
# A wheel holds data/ inside the package, and a checkout holds it at its root.
EXAMPLES = _HERE / "examples" if (_HERE / "examples").is_dir() else _HERE.parents[1] / "data"


def copy_example(name: str, folder: Path, settings: str = "") -> bool:
    """Copy an example and return True, or return False and leave an earlier copy as it is.

    `settings` are lines of market.toml, which replace the example's own.
    """
    source, origin = EXAMPLES / name, folder / "ORIGIN.txt"
    if origin.is_file() and origin.read_bytes() == (source / origin.name).read_bytes():
        return False
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise BadInput(Fault(str(folder), "already holds other files. Name a new folder."))
    folder.mkdir(parents=True, exist_ok=True)
    for path in sorted(source.iterdir(), key=lambda path: path.name == origin.name):
        if path.suffix == ".toml":
            # Edited as lines, since a TOML writer would drop the comments.
            lines, replaced = path.read_text("utf-8").splitlines(True), tomllib.loads(settings)
            kept = [line for line in lines if line.partition(" =")[0] not in replaced]
            (folder / path.name).write_text("".join(kept) + settings, "utf-8")
        elif path.suffix in (".csv", ".txt"):
            copy_as_private(path, folder / path.name)
    return True
