"""The store's format versions. Version N is reached by running script N on version N - 1.

A released script never changes: a change of format is a new, higher-numbered file in sql/.
"""

from functools import cache
from importlib.resources import files


@cache
def migrations() -> tuple[str, ...]:
    """Return the SQL of each format version, in order from version 1."""
    scripts = sorted(files("pcm_schemas").joinpath("sql").iterdir(), key=lambda script: script.name)
    return tuple(script.read_text("utf-8") for script in scripts if script.name.endswith(".sql"))
