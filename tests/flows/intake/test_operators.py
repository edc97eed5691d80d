"""Each operator's layout, with invented MW, on an ordinary day and both clock-change days."""

from datetime import date, timedelta
from zoneinfo import ZoneInfo

import pytest

from pcm_schemas.clock import hour_starts
from tests.support import csv, line_with

HOUR = timedelta(hours=1)


def nyiso(hours):
    rows = [(f'"{local:%m/%d/%Y %H:%M}"', n, 100, n + 100) for n, _, local in hours]
    return csv('"Time Stamp","Coast","West","NYISO"', *rows)


def ercot(hours):
    rows = [
        (f"{t:%m/%d/%Y}", f"{t.hour + 1}:00", mw, 100, mw + 100, model, used, "NY"[t.fold])
        for n, _, t in hours
        for mw, model, used in ((999, "A3", "N"), (n, "E", "Y"))
    ]
    return csv("DeliveryDate,HourEnding,Coast,West,SystemTotal,Model,InUseFlag,DSTFlag", *rows)


def pjm(hours):
    def stamp(time):
        return f"{time.month}/{time.day}/{time:%Y %I:%M:%S %p}"

    rows = [
        (stamp(hours[0][1] - age * HOUR), "", stamp(utc), stamp(local), area, mw + age - 9)
        for n, utc, local in hours
        for age in (9, 15)
        for area, mw in (("COAST", n), ("WEST", 100), ("A_REGION", n), ("RTO_COMBINED", n + 100))
    ]
    header = "evaluated_at_datetime_utc,evaluated_at_datetime_ept,forecast_datetime_beginning_utc,"
    return csv(header + "forecast_datetime_beginning_ept,forecast_area,forecast_load_mw", *rows)


def caiso(hours):
    rows = [
        (f"{utc:%FT%T}-00:00", f"{t:%F}", 25 if t.fold else t.hour + 1, run, area, mw + more)
        for n, utc, t in hours[::-1]
        for run, more in (("DAM", 0), ("7DA", 50))
        for area, mw in (("Coast", n), ("West", 100), ("PACE", 7), ("CA ISO-TAC", n + 100))
    ]
    return csv("INTERVALSTARTTIME_GMT,OPR_DT,OPR_HR,MARKET_RUN_ID,TAC_AREA_NAME,MW", *rows)


def isone(hours):
    rows = [
        ('"D"', f"{t:%m/%d/%Y}", f"{t.hour + 1:02}" + "X" * t.fold, f".Z.{area}", mw + more, 1, at)
        for n, _, t in hours
        for more, at in ((0, "01/02/2026 09:30:00"), (50, "01/01/2026 09:30:00"))
        for area, mw in (("COAST", n), ("WEST", 100))
    ]
    header = '"C","Three-Day Reliability Region Demand Forecast"\n"C","Report for: a day"\n'
    header += '"H","Forecast Date","Hour","Reliability Region","MW","%","Published Date"\n'
    header += '"H","Date","HE","String","Number","Number","Date"'
    return csv(header, *rows, ('"T"', f'"{len(rows)} lines"'))


def entsoe(hours):
    rows = [
        (f'"{t:%d.%m.%Y %H}:{minute} - {t:%d.%m.%Y %H}:59"', n + more, 100, "-")
        for n, _, t in hours
        for minute, more in (("00", -1), ("15", 1), ("30", 2), ("45", -2))
    ]
    if len(hours) == 23:  # the skipped hour is there, but empty
        rows.insert(8, (f'"{hours[0][2]:%d.%m.%Y} 02:00 - 02:15"', "", "", ""))
    forecast = "Day-ahead Total Load Forecast [MW] - BZN|"
    return csv(f"Time (CET/CEST),{forecast}Coast,{forecast}West,Actual Total Load [MW]", *rows)


def entsoe_by_area(hours):
    rows = [
        (f"{t:%d/%m/%Y %T (%Z)} - {t:%d/%m/%Y %T}", f"BZN|{area}", "n/e", mw)
        for n, _, t in hours[::-1]
        for area, mw in (("Coast", n), ("West", 100))
    ]
    header = "MTU (CET/CEST),Area,Actual Total Load (MW),Day-ahead Total Load Forecast (MW)"
    return csv(header, *rows)


ZONES = {
    nyiso: "America/New_York",
    ercot: "America/Chicago",
    pjm: "America/New_York",
    caiso: "America/Los_Angeles",
    isone: "America/New_York",
    entsoe: "Europe/Berlin",
    entsoe_by_area: "Europe/Berlin",
}


def published(layout, *days):
    zone = ZONES[layout]
    starts = [start for day in days for start in hour_starts(date.fromisoformat(day), zone)]
    return layout([(n, t, t.astimezone(ZoneInfo(zone))) for n, t in enumerate(starts, 1)])


@pytest.mark.parametrize("layout", ZONES)
def test_an_ordinary_day_and_both_clock_changes(bring, layout):
    zone = ZONES[layout]
    spring, autumn = ("03-29", "10-25") if "Europe" in zone else ("03-08", "11-01")
    text = published(layout, f"2026-{spring}", "2026-06-03", f"2026-{autumn}")
    found = bring("load.csv", text, f'timezone = "{zone}"', load="")
    hours = [hour for count in (23, 24, 25) for hour in range(1, count + 1)]
    assert [row[2:] for row in found.values("bus", "trade_date", "hour", "mw")] == [
        *zip(hours, range(1, 73)),
        *((hour, 100) for hour in hours),
    ]


def test_a_market_on_another_clock_gets_the_same_instants(bring):
    text = published(nyiso, "2026-06-03")
    found = bring("load.csv", text, 'timezone = "America/Chicago"\nhours = 1', load="")
    assert line_with(found.said, "2026-06-02", "part day", "24 to 24")


@pytest.mark.parametrize("layout", [nyiso, pjm, isone])
def test_an_area_that_the_market_lacks_is_never_lost(bring, layout):
    text, zone = published(layout, "2026-06-03"), 'timezone = "America/New_York"\n'
    tables = {"buses": "bus,zone\n1,Coast\n2,Far\n", "load": ""}
    found = bring("load.csv", text, zone, **tables)
    assert found.refused() and "west" in found.said.lower()
    mapped = bring("load.csv", text, zone + '[columns.load]\nWest = "Far"', **tables)
    assert mapped.values("bus", "mw")[-1] == ("2", 100)


def test_a_market_of_one_bus_takes_the_total(bring):
    text, zone = published(nyiso, "2026-06-03"), 'timezone = "America/New_York"'
    found = bring("load.csv", text, zone, buses="bus\n1\n", lines="", load="")
    assert found.values("hour", "mw")[:2] == [(1, 101), (2, 102)]


def test_a_time_that_cannot_be_read_names_its_row(bring):
    text = published(ercot, "2026-06-03").replace(",3:00,", ",3:0x,")
    assert bring("load.csv", text, load="").refused("row 7", "ERCOT")


def in_steps(day, steps):
    """ENTSO-E's rows, an hour each but for `steps`. A row's MW are 100 and its first minute."""
    zone, rows = ZoneInfo("Europe/Berlin"), []
    for hour, start in enumerate(hour_starts(date.fromisoformat(day), zone.key), 1):
        for first, last in steps.get(hour, [(0, 60)]):
            ends = ((start + timedelta(minutes=n)).astimezone(zone) for n in (first, last))
            rows.append((" - ".join(f"{end:%d.%m.%Y %H:%M}" for end in ends), 100 + first))
    return csv("Time (CET/CEST),Day-ahead Total Load Forecast [MW] - BZN|Coast", *rows)


QUARTERS = [(0, 15), (15, 30), (30, 45), (45, 60)]


@pytest.mark.parametrize("day", ["2026-03-29", "2026-06-03", "2026-10-25"])
def test_rows_that_state_their_end_may_change_their_step(bring, day):
    text = in_steps(day, {2: [(0, 30), *QUARTERS[2:]], 4: QUARTERS})
    found = bring("load.csv", text, 'timezone = "Europe/Berlin"', load="")
    assert found.values("hour", "mw")[:5] == [(1, 100), (2, 118.75), (3, 100), (4, 122.5), (5, 100)]


@pytest.mark.parametrize("parts", [QUARTERS[:1], QUARTERS[::2], [(0, 60), (30, 60)]])
def test_rows_that_state_their_end_must_fill_the_hour(bring, parts):
    text = in_steps("2026-06-03", {2: parts})
    found = bring("load.csv", text, 'timezone = "Europe/Berlin"', load="")
    assert found.refused("row 3, interval_start: hour 2", "no gap or overlap")
