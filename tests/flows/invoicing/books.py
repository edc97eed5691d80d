"""A market of one hour a day whose amounts can be worked out by hand, and reading its invoices."""

import re
from datetime import timedelta
from decimal import Decimal
from html import unescape

from tests.flows.service.days import QUICK
from tests.support import DAY, bids, csv, joined, market, sql, succeed, write

D1, D2, D3, D4, D5 = (DAY + timedelta(n) for n in range(5))
LOAD = "trade_date,hour,bus,mw,participant"


def town(mw_by_day, settings="", **tables):
    """Town pays Ann $10 a MWh up to 60 MW. Above that Bo runs too, and the price is $30."""
    offers = "cheap,energy,,60,10", "costly,energy,,100,30"
    tables = {
        "bids": joined(*(bids(*offers, day=day) for day in mw_by_day)),
        "load": csv(LOAD, *((day, 1, 1, mw, "Town") for day, mw in mw_by_day.items())),
    } | tables
    return market(settings=QUICK + settings, papers=False, **tables)


def correct(folder, day, mw, why="meter"):
    sent = write(folder.parent / "sent", {"load.csv": csv(LOAD, (day, 1, 1, mw, "Town"))})
    succeed("correct", folder, sent / "load.csv", "--date", day, "--why", why)


def last_issue(folder):
    """{participant: amount}"""
    latest = "issue_id = (SELECT max(issue_id) FROM invoices)"
    return dict(sql(folder, f"SELECT participant, amount FROM invoices WHERE {latest}"))


def lines_of(folder, participant):
    """Those of its last invoice, as (date, revision, the revision corrected, amount)."""
    query = """SELECT trade_date, revision, corrects_revision, amount FROM invoice_lines
        WHERE invoice_id = (SELECT max(invoice_id) FROM invoices WHERE participant = ?)
        ORDER BY ALL"""
    return sql(folder, query, participant)


def pages_in(place):
    return {str(path.relative_to(place)): path.read_bytes() for path in place.glob("*/*")}


def page_of(folder, participant):
    """Its last invoice, as written beside the store."""
    query = "SELECT file FROM invoice_pages JOIN invoices USING (invoice_id) WHERE participant = ?"
    (file,) = sql(folder, f"{query} ORDER BY invoice_id", participant)[-1]
    return (folder / "market.duckdb.invoices" / file).read_text()


def text_of(page, id_):
    inner = re.search(rf'<(\w+) id="{id_}"[^>]*>(.*?)</\1>', page, re.DOTALL)[2]
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", inner)).split())


def rows_of(page, id_):
    table = re.search(rf'<table id="{id_}".*?</thead>(.*?)</table>', page, re.DOTALL)[1]
    return [tuple(re.findall(r"<td[^>]*>(.*?)</td>", row)) for row in table.split("</tr>")[:-1]]


def amount(text):
    return Decimal(text.replace(",", ""))
