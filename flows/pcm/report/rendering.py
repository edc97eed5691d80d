"""A report as one HTML file that needs no network."""

from decimal import Decimal
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined, Template
from markupsafe import Markup

from pcm.access import Operators
from pcm.analysis.trade_off import dollars
from pcm.drafts import write_whole
from pcm_schemas.checks.faults import counted


def _cell(value: Any) -> str:
    if isinstance(value, Decimal | float):
        return f"{round(Decimal(value), 2) + 0:,.2f}"
    return "" if value is None else str(value)


def _own_file(name: str) -> str:
    return (files("pcm.report") / name).read_text("utf-8")


@cache
def template(name: str) -> Template:
    """Return one of this package's templates, which escapes all that it is given."""
    environment = Environment(
        loader=FunctionLoader(_own_file),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"cell": _cell, "dollars": dollars, "counted": counted}
    return environment.get_template(name)


def render(name: str, context: dict[str, Any], out: Path, readers: Operators | None = None) -> None:
    """Write a template as one HTML file, with its scripts and styles inside it.

    `readers` may read the file. With none, the umask says who may.
    """
    plotly = (files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")
    script = Markup(";\n".join([plotly, _own_file("map.js"), _own_file("page.js")]))
    page = template(name).render(context, script=script, style=Markup(_own_file("page.css")))
    out.parent.mkdir(parents=True, exist_ok=True)
    write_whole(out, page.lstrip(), readers.keep if readers else None)
