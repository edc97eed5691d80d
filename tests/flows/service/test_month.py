"""A month of sales, retirements, late bids and corrections, from offers to invoices."""

import random
from collections import Counter
from datetime import date, timedelta

from tests.flows.service.days import dates, send
from tests.support import bids, csv, joined, market, seeds, sql, succeed, write

DAYS = dates(date(2026, 6, 1), 30)
SELLERS, BUYERS, HOURS = ("Ann", "Bo", "Cy"), {"Town": "1", "Mill": "2"}, (1, 2)
UNITS = "unit,bus,p_max_mw,p_min_mw,min_up_h,participant,from_date,to_date"


class Month:
    """The market, beside a plain record of who owns what and what each has offered."""

    def __init__(self, seed, folder):
        self.draw, self.folder, self.has_approval = random.Random(seed), folder, seed % 2 == 0
        self.rows = {
            unit: [[self.draw.choice("12"), 60, self.draw.choice([0, 10]), 2, owner, None, None]]
            for unit, owner in zip("abcd", SELLERS * 2)
        }
        self.prices, self.final, self.pages = {}, [], {}
        settings = f"standing_offers = true\napproval = {str(self.has_approval).lower()}\n"
        settings += f'mechanism = "{("bcm", "pcm")[seed // 2 % 2]}"\nsurplus_price = 50'
        files = market(
            HOURS,
            settings,
            papers=False,
            buses="bus\n1\n2\n",
            lines="line,from_bus,to_bus,reactance,limit_mw\nl,1,2,0.1,25\n",
            storage="unit,bus,capacity_mwh,discharge_mw,participant\ns,2,10,5,Bo\n",
            bids=bids("p1,energy,,300,95.5", "p2,energy,,300,97.25", "s,energy,,5,1", day=DAYS[0]),
            load=joined(*map(self.load, DAYS)),
        )
        write(folder, files)
        self.write_units()

    def load(self, day, buyers=BUYERS):
        rows = [
            (day, hour, bus, round(self.draw.uniform(30, 90), 3), name)
            for name, bus in buyers.items()
            for hour in HOURS
        ]
        return csv("trade_date,hour,bus,mw,participant", *rows)

    def write_units(self):
        peakers = [(f"p{bus}", bus, 300, 0, 1, "Zed", None, None) for bus in "12"]
        rows = [(unit, *row) for unit, own in self.rows.items() for row in own]
        (self.folder / "units.csv").write_text(csv(UNITS, *peakers, *rows))

    def owner(self, unit, day):
        own = (r[-3] for r in self.rows[unit] if (r[-2] or day) <= day <= (r[-1] or day))
        return next(own, None)

    def end_row(self, unit, day, is_sold):
        """From that day the unit is another's, or is gone."""
        last = self.rows[unit][-1]
        last[-1] = day - timedelta(1)
        if is_sold:
            buyer = self.draw.choice([name for name in SELLERS if name != last[-3]])
            self.rows[unit].append([*last[:-3], buyer, day, None])
        self.write_units()

    def bid_late(self, unit, day):
        if owner := self.owner(unit, day):
            self.prices[unit, day] = price = round(self.draw.uniform(10, 60), 2)
            offer = bids(f"{unit},energy,,60,{price}", f"{unit},startup,,,33.33", day=day)
            sent = send(self.folder, offer, "--participant", owner, "--late", "a line was down")
            assert sent.code == 0, sent.err

    def price_in_force(self, unit, day):
        while self.owner(unit, day) and (unit, day) not in self.prices:
            if day == DAYS[0] or self.owner(unit, day) != self.owner(unit, day - timedelta(1)):
                return None
            day -= timedelta(1)
        return self.prices.get((unit, day))

    def approve(self):
        if self.has_approval:
            succeed("approve", self.folder)

    def correct(self):
        day = self.draw.choice(self.final)
        buyer = {self.draw.choice(["Town", "Newcomer"]): "1"}
        (file := self.folder.parent / "meter.csv").write_text(self.load(day, buyer))
        succeed("correct", self.folder, file, "--date", day, "--why", "a meter was wrong")

    def invoice(self, last):
        succeed("invoice", self.folder, "--to", last, "--out", out := self.folder.parent / "pages")
        pages = {path: path.read_bytes() for path in out.rglob("*.html")}
        assert self.pages.items() < pages.items()
        self.pages = pages

    def run_week(self, week, days):
        if week in (1, 2, 3):
            self.end_row("abc"[week - 1], self.draw.choice(days), is_sold=week != 2)
        for unit in "abcd" if week == 0 else self.draw.sample("abcd", 2):
            self.bid_late(unit, self.draw.choice(days[: 2 if week == 0 else None]))
        succeed("clear", self.folder, "--from", days[0], "--to", days[-1])
        self.bid_late(self.draw.choice("acd"), again := self.draw.choice(days[-2:]))
        succeed("clear", self.folder, "--date", again)
        self.approve()
        succeed("finalize", self.folder)
        self.final += days
        self.correct()
        self.invoice(self.draw.choice(days))  # perhaps while the correction waits
        self.approve()


@seeds(0, 12)
def test_invoices_sum_to_the_settlements_and_each_issue_to_zero(seed, tmp_path):
    month = Month(seed, folder := tmp_path / "m")
    for week in range(5):
        month.run_week(week, DAYS[6 * week : 6 * week + 6])
    month.correct()
    month.approve()
    month.invoice(DAYS[-1])

    invoiced, settled, issues = Counter(), Counter(), Counter()
    for name, issued_at, amount in sql(
        folder, "SELECT participant, epoch_us(issued_at), amount FROM invoices"
    ):
        invoiced[name] += amount
        issues[issued_at] += amount
    query = "SELECT trade_date, participant, resource, amount FROM current_settlements"
    for day, name, resource, amount in sql(folder, query):
        settled[name] += amount
        assert resource not in month.rows or name == month.owner(resource, day)
    assert invoiced == settled and {*SELLERS, *BUYERS} <= {
        name for name in settled if settled[name]
    }
    assert list(issues.values()) == [0] * 6
    by_lines = "SELECT invoice_id, sum(amount) FROM invoice_lines GROUP BY 1"
    assert set(sql(folder, by_lines)) <= set(sql(folder, "SELECT invoice_id, amount FROM invoices"))
    assert sql(
        folder, "SELECT count(DISTINCT trade_date), bool_or(is_correction) FROM invoice_lines"
    ) == [(30, True)]

    offered = """SELECT unit, r.trade_date, price FROM current_runs r
        JOIN input_bids USING (input_hash) WHERE product = 'energy' AND unit < 'e'"""
    expected = {(unit, day, month.price_in_force(unit, day)) for unit in "abcd" for day in DAYS}
    assert set(sql(folder, offered)) == {row for row in expected if row[2]}
    succeed("audit", folder)
    succeed("status", folder)
