"""A unit's outage, from its file to the terminal, the report and a rerun."""

import pytest

from pcm.report.tables import tables
from tests.pcm_core.test_unit_outages import PRACTICE, WORKED
from tests.support import clear, daily, inputs_of, line_with, market, sql, succeed, write


def test_the_report_lists_the_outages_of_lines_and_units():
    files = market(
        (50, 50),
        buses="bus\n1\n2\n",
        lines="line,from_bus,to_bus,reactance\nL,1,2,1\n",
        outages=daily("line,unit,hour,derated_mw", "L,,1,", ",cheap,,30", ",cheap,2,0"),
    )
    assert tables(inputs_of(files), clear(files, **PRACTICE))["outages"].rows == [
        ("line L", "out of service", "1"),
        ("unit cheap", "derated to 30 MW", "1"),
        ("unit cheap", "out of service", "2"),
    ]


@pytest.mark.slow
def test_a_new_outage_reruns_the_day_and_its_override_is_printed(tmp_path):
    files = WORKED["its real state holds until it drops"][0]
    succeed("clear", write(tmp_path, {n: v for n, v in files.items() if n != "outages.csv"}))
    line_with(succeed("clear", write(tmp_path, files)), "Warning", "unit u", "ramp down", "hour 2")
    query = "SELECT energy_mw FROM current_schedules WHERE unit = 'u' ORDER BY hour"
    assert sql(tmp_path, query) == [(90,), (0,), (0,), (0,)]
    succeed("audit", tmp_path)
