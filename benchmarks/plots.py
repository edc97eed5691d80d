"""Draws the docs' pictures from the tables in docs/performance.md, so that each figure stands once.

python -m benchmarks.plots
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt

from pcm.report.plots import COLOURS

DOCS = Path(__file__).parent.parent / "docs"


def table_under(heading: str) -> list[dict[str, str]]:
    section = (DOCS / "performance.md").read_text("utf-8").partition(f"# {heading}\n")[2]
    lines = re.findall(r"(?m)(?:^\|.*\n)+", section)[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return [dict(zip(header, row)) for row in rows]


def number(text: str) -> float:
    return float(re.sub(r"[^\d.]", "", text))


def frontier() -> None:
    for row, colour in zip(table_under("Capped savings"), COLOURS):
        caps = [name for name in row if name.startswith("Cap")]
        points = [(0.0, 0.0), *((number(cap), number(row[cap])) for cap in caps)]
        plt.plot(*zip(*points), "o-", color=colour, label=row["Market"], markersize=4)
    plt.xlabel("Cap on the rise in total cost, %")
    plt.ylabel("Saving against today's practice, %")
    plt.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def size() -> None:
    rows = table_under("Size")
    for row in rows:
        at = number(row["Buses"]), number(row["Wall s"])
        plt.loglog(*at, "o", color=COLOURS[bool(number(row["Contingencies"]))])
        plt.annotate(row["Market"], at, (0, 5), textcoords="offset points", ha="center", size=8)
    plt.margins(0.1)
    plt.xlabel("Buses. Orange markets have contingencies.")
    plt.ylabel("Wall time of bcm, s")


if __name__ == "__main__":
    for draw in (frontier, size):
        plt.figure(figsize=(8.5, 3.8), layout="constrained")
        plt.grid(alpha=0.3)
        draw()
        plt.savefig(DOCS / f"{draw.__name__}.png", dpi=110)
