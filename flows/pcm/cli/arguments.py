"""The command line's grammar. It imports nothing heavy, so that --help is quick."""

from argparse import Action, ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from datetime import date
from functools import cache
from pathlib import Path

from pcm_schemas.shares import NO_CAP, from_percent, is_no_cap

Group = Callable[[ArgumentParser], object]
_AS_SET = "default: as in market.toml"
_RULES = "candidate", "dual", "fast_start"


class _Version(Action):
    def __call__(self, parser: ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"pcm {version('pcm')}")
        parser.exit()


def _date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a date like 2026-07-14") from None


def _share(text: str) -> float:
    try:
        return float(str(from_percent(text)))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a share like 1% or 0.01") from None


def _seconds(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number of seconds, like 60")
    return int(text)


def _folder(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="the market folder")
    _database(parser)


def _database(parser: ArgumentParser) -> None:
    parser.add_argument("--db", type=Path, metavar="FILE", help="default: FOLDER/market.duckdb")


def _stored_run(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, nargs="?", metavar="FOLDER", help="default: here")
    _database(parser)
    _dates(parser)
    parser.add_argument(
        "--run", type=int, metavar="ID", help="default: the last date's current run"
    )


def _dates(parser: ArgumentParser) -> None:
    parser.add_argument("--date", type=_date, metavar="D", help="one trade date, as 2026-07-14")
    parser.add_argument("--from", dest="first", type=_date, metavar="D", help="the first date")
    parser.add_argument("--to", dest="last", type=_date, metavar="D", help="the last date")


def _mechanism(parser: ArgumentParser) -> None:
    parser.add_argument("--mechanism", choices=("pcm", "bcm"), help=_AS_SET)
    _pricing(parser)
    _cap(parser)


def _pricing(parser: ArgumentParser) -> None:
    parser.add_argument("--pricing", choices=_RULES, help=_AS_SET)


def _cap(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--max-cost-rise",
        type=lambda text: NO_CAP if is_no_cap(text) else _share(text),
        metavar="SHARE",
        help=f"as 1%%, 0.01 or none; {_AS_SET}",
    )


def _caps(text: str) -> list[float]:
    return [_share(cap) for cap in text.split(",")]


def _solving(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--method", choices=("search", "exact", "surrogate"), help="default: search"
    )
    parser.add_argument("--gap", type=_share, help="relative; default: 0.001")
    parser.add_argument("--time-limit", type=float, metavar="S", help="per day; default: 300")
    parser.add_argument("--solver", help="a MILP solver that PuLP finds; default: HiGHS")
    parser.add_argument("--threads", type=int, metavar="N", help="default: the cores it may use")


def _force(parser: ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="solve even if a result is stored")


@cache
def build_parser() -> ArgumentParser:
    root = ArgumentParser(
        prog="pcm",
        description="A day-ahead electricity market that minimises what consumers pay.",
        epilog="Exit codes: 0 done, 2 bad input, 3 infeasible, 4 out of time, 1 anything else.",
    )
    root.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = root.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, does: str, *groups: Group) -> Callable[..., object]:
        parser = commands.add_parser(name, help=does, description=does, allow_abbrev=False)
        for group in groups:
            group(parser)
        return parser.add_argument

    clearing = _dates, _mechanism, _solving, _force
    add = command("demo", "copy the 24-bus example and run the flow on it", _database, *clearing)
    add("folder", type=Path, nargs="?", metavar="FOLDER", help="default: demo, or demo-paper")
    add("--paper", action="store_true", help="with the paper's own rules, and no cap on cost")
    command("check", "validate a folder and list every fault", _folder, _dates)
    command("clear", "ingest, clear, settle, audit and publish", _folder, *clearing)
    command("run", "clear as a Prefect flow run, with a report", _folder, *clearing)

    add = command("sql", "run a read-only query", _database)
    add("query", metavar="QUERY")
    add("folder", type=Path, nargs="?", metavar="FOLDER", help="default: here")
    add("--format", choices=("table", "csv", "json"), default="table")

    add = command(
        "serve", "clear daily, and again on new submissions", _folder, _mechanism, _solving
    )
    add("--port", type=int, default=4200, help="of the Prefect server; default: 4200")
    add("--host", default="127.0.0.1", help="beyond loopback needs Prefect's authentication")
    add(
        "--sweep",
        type=_seconds,
        default=60,
        metavar="S",
        help="how long a day may wait before its event is sent again; 0 for never; default: 60",
    )

    add = command("submit", "accept or refuse files of daily data", _folder)
    add("files", type=Path, nargs="+", metavar="FILE")
    add("--participant", help="hold the files to what this participant may submit")
    add("--late", metavar="REASON", help="take them although the gate has closed")

    add = command("submissions", "list the submissions, or show one's receipt", _folder, _dates)
    add("submission", type=int, nargs="?", metavar="SUBMISSION")
    add("--format", choices=("table", "json"), default="table")

    add = command("void", "set an accepted submission aside, and keep it on record", _folder)
    add("submission", type=int, metavar="SUBMISSION", help="its id, from pcm submissions")
    add("--why", required=True, metavar="REASON")

    add = command("status", "show each day's state, pending work and last failure", _folder, _dates)
    add("--format", choices=("table", "json"), default="table")
    add("--check", action="store_true", help="exit 1 if anything needs the operator")

    add = command("backup", "write the whole market to one file", _folder)
    add("file", type=Path, metavar="FILE")
    add = command("restore", "make a new market folder from a backup", _database)
    add("file", type=Path, metavar="FILE")
    add("folder", type=Path, metavar="FOLDER")

    add = command("approve", "let the runs that wait for approval be released", _folder, _dates)
    add("--run", type=int, metavar="ID", help="only this run, if it is still current")

    add = command("correct", "price and settle a final day again, with its commitment", _folder)
    add("files", type=Path, nargs="+", metavar="FILE")
    add("--date", type=_date, required=True, metavar="D", help="the final day, as 2026-07-14")
    add("--why", required=True, metavar="REASON")

    add = command("invoice", "issue each participant's invoice, and write it as a page", _folder)
    add("--to", dest="last", type=_date, required=True, metavar="D", help="the last trade date")
    add("--out", type=Path, metavar="FOLDER", help="where to write the pages")

    add = command("finalize", "close cleared days to changes", _folder, _dates)
    add("--force", action="store_true", help="even if it is not released, or work is pending")

    add = command(
        "compare", "both mechanisms under some price rules", _folder, _dates, _cap, _solving, _force
    )
    add(
        "--pricing",
        dest="rules",
        type=lambda text: text.split(","),
        metavar="RULE,...",
        help=f"of {', '.join(_RULES)}; default: dual,candidate",
    )
    add("--out", type=Path, metavar="FILE", help="write the study's HTML report")
    add("--independent-days", action="store_true", help="carry no unit states between days")
    add("--dask", metavar="ADDRESS", help="run on this Dask scheduler")

    add = command(
        "frontier",
        "the saving at each cap on the rise in cost",
        _folder,
        _dates,
        _pricing,
        _solving,
    )
    add("--caps", type=_caps, metavar="SHARES", help="default: 0.1%%,0.5%%,1%%,3%%")

    add = command("import", "write a market folder from public data", _dates)
    add(
        "format",
        choices=("matpower", "pglib-uc", "rts-gmlc", "unitcommitment-jl", "pypsa", "isone"),
    )
    add("source", type=Path, metavar="SOURCE")
    add("folder", type=Path, metavar="FOLDER")
    add("--load-shape", metavar="FILE", help="matpower: a factor for each hour, as a file or 0.8,1")
    add("--blocks", type=int, help="matpower: blocks for a polynomial cost; default: 20")
    add("--hours", type=int, help="pglib-uc, unitcommitment-jl: how many; default: 24")
    add("--load", type=Path, metavar="FILE", help="isone: the load, in any form that pcm reads")
    add("--n-minus-1", action="store_true", default=None, help="secure against any one lost line")

    add = command("report", "write a run's HTML report", _stored_run)
    add("--out", type=Path, metavar="FILE")
    add = command("explain", "why a price is what it is, or what a unit earned", _stored_run)
    add("--bus")
    add("--hour", type=int)
    add("--unit")
    add("--participant", help="show only what this participant may see")
    add = command("export", "write a run's tables, or one participant's statement", _stored_run)
    add("--format", choices=("csv", "parquet", "xlsx"), help="default: as --out ends, else csv")
    add("--out", type=Path, metavar="PATH", help="a folder, or a file for xlsx")
    add("--participant")
    add("--public", action="store_true", help="the public file's tables, for every released day")
    command(
        "audit", "recheck stored runs against the rules; by default every current one", _stored_run
    )
    return root
