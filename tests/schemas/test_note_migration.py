"""Format 11 finds, in a stored run's text, each kind of note that the audit asks for."""

import json

import duckdb

from pcm_schemas.migrations import migrations

SAID = [
    "It keeps the handover of run 3. Only offers that were not taken rose.",
    "Warning: the baseline is proven only within 33.33% of the least cost. Raise --time-limit.",
    "Warning: final_mwh of unit it's 7 gave way from 80 MWh to 74 MWh, to clear the day.",
    "Warning: unit s (hour 2) charges and discharges in one hour.",
    "Warning: the day was cleared without look-ahead, because 2026-07-15 has no load.",
    "Warning: the plan did not reach its gap.",
]


def test_a_note_is_split_into_typed_rows():
    client = duckdb.connect()
    for script in migrations()[:10]:
        client.execute(script)
    for table in ("runs", "baseline_runs"):  # without the constraints on their other columns
        client.execute(f"CREATE OR REPLACE TABLE {table} AS FROM {table}")
    insert = "INSERT INTO {} (run_id, trade_date, note, gap) VALUES (?, '2026-07-14', ?, ?)"
    client.executemany(insert.format("runs"), [(1, " ".join(SAID), None), (2, None, None)])
    client.execute(insert.format("baseline_runs"), [1, SAID[-1], 1 / 3])
    client.execute(migrations()[10])

    query = "SELECT kind, is_warning, unit, figures, message FROM {} ORDER BY position"
    rows = client.execute(query.format("notes")).fetchall()
    assert [message for *_, message in rows] == SAID
    assert [(*row[:3], json.loads(row[3])) for row in rows] == [
        ("untyped", False, None, {}),
        ("baseline_unproven", True, None, {"gap": 1 / 3}),
        ("final_mwh_relaxed", True, "it's 7", {}),
        ("charges_and_discharges", True, None, {}),
        ("no_look_ahead", True, None, {}),
        ("untyped", True, None, {}),
    ]
    of_baseline = client.execute(query.format("baseline_notes")).fetchall()
    assert of_baseline == [("untyped", True, None, "{}", SAID[-1])]
