"""Replays a season of ISO New England's offers, and prints the tables of docs/season.md.

python -m benchmarks.season FOLDER

FOLDER has the offer reports, load.csv and published_prices.csv. Run it again to resume.
"""

from argparse import ArgumentParser, Namespace
from datetime import date
from pathlib import Path

from benchmarks.season import CAPS, accuracy, chained, luck, market, what_ifs
from benchmarks.season.ledger import Ledger, digest
from pcm.store.database import store_in
from pcm_schemas.errors import BadInput, Fault, PcmError


def replay(args: Namespace) -> None:
    needed = args.folder / "load.csv", args.folder / "published_prices.csv"
    if missing := [path for path in needed if not path.is_file()]:
        raise BadInput(Fault(str(path), "is missing.") for path in missing)
    published = accuracy.read_published(args.folder / "published_prices.csv")
    asked = (
        f"data {digest(args.folder.rglob('*'))}, {args.first} to {args.last}, {args.time_limit:g} s"
    )
    ledger, folder = Ledger(args.work, asked), args.work / "market"
    if ledger.get("import") is None:
        ledger.put("import", market.write(args.folder, folder, args.first, args.last))
    for change in ledger.get("import"):
        print(change, end="\n\n")
    store = store_in(folder)
    seasons = {cap: chained.replay(folder, cap, args.time_limit, ledger) for cap in CAPS}
    accuracy.show(store, seasons[CAPS[0]], published, args.work / "season.png")
    chained.show(seasons, ledger)
    what_ifs.show(what_ifs.try_all(folder, seasons, args.time_limit, ledger))
    luck.show(luck.draw_all(store, seasons[CAPS[0]], ledger), seasons)
    print(f"\nThe plot, each cap's report and the store are in {args.work}.")


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--work", type=Path, default=Path("build/season"))
    parser.add_argument("--time-limit", type=float, default=15, help="seconds for each clearing")
    parser.add_argument("--from", dest="first", type=date.fromisoformat)
    parser.add_argument("--to", dest="last", type=date.fromisoformat)
    try:
        replay(parser.parse_args())
    except PcmError as error:
        raise SystemExit(str(error)) from None
    except KeyboardInterrupt:
        raise SystemExit("Stopped. Run it again to resume.") from None


if __name__ == "__main__":
    main()
