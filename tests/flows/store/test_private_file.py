"""The first two releases kept a private database, which could be ahead, or torn."""

import os
import shutil

import pytest

from pcm.intake.submissions import void
from pcm.store.database import Store
from pcm_schemas.errors import BadInput
from tests.flows.store.test_upgrade import run_release
from tests.support import HARMS, line_with, load, market, offer, pcm, sql, succeed, value, write

pytestmark = pytest.mark.slow
PRIVATE = "market.duckdb.state/private.duckdb"
# The release stops publishing, and its folder is copied just before and after each checkpoint.
CAUGHT_IN_THE_ACT = """
import shutil
from pathlib import Path
from flows.store.database import Session, Store

shutil.copytree("m", "published")
Store.publish, run = lambda store: None, Session.run

def run_and_copy(session, sql, *values):
    run(session, sql, *values)
    if sql == "COMMIT" and Path("m/market.duckdb.state/private.duckdb.wal").exists():
        shutil.copytree("m", f"logged-{number}")

Session.run = run_and_copy
for number in (1, 2):
    assert main(["submit", "m", f"{number}.csv"]) == 0
    shutil.copytree("m", f"checkpointed-{number}")
if Path("old/flows/service/backup.py").exists():
    assert main(["backup", "logged-2", "backup.zip"]) == 0
"""


@pytest.fixture(
    scope="module",
    params=[pytest.param(v, marks=pytest.mark.xdist_group(f"release-{v}")) for v in (1, 2)],
)
def left(request, tmp_path_factory):
    """Gives a copy of one of the folders that the release left."""
    scratch = write(tmp_path_factory.mktemp("left"), {"1.csv": offer(12), "2.csv": load(40)})
    write(scratch / "m", market())
    run_release(request.param, scratch, [("clear m", 0)], CAUGHT_IN_THE_ACT)

    def copy(name):
        folder = shutil.copytree(scratch / name, tmp_path_factory.mktemp("copy") / "m")
        return write(folder, {"market.toml": market()["market.toml"]})

    copy.version, copy.backup = request.param, scratch / "backup.zip"
    return copy


def submitted(folder):
    done = pcm("sql", "SELECT file FROM submissions ORDER BY 1", folder, "--format", "csv")
    assert done.code == 0, done.err
    return done.out.split()[1:], done.err


@pytest.mark.parametrize("moment", ["logged-2", "checkpointed-2"])
def test_unpublished_changes_are_taken_in(left, moment, caplog):
    folder = left(moment)
    with pytest.raises(BadInput):
        void(Store(folder / "market.duckdb"), 99, "a change that fails takes nothing in")
    assert sql(folder, "FROM submissions") == [] and not caplog.text
    files, said = submitted(folder)
    assert files == ["1.csv", "2.csv"] and "had not published" in said
    assert all(
        name.endswith((".lock", "records")) for name in os.listdir((folder / PRIVATE).parent)
    )
    succeed("clear", folder)
    assert sql(folder, "SELECT payment FROM runs ORDER BY run_id") == [(500,), (480,)]


def test_a_checkpoint_that_a_kill_tore_is_made_good_from_its_log(left):
    folder = left("logged-1")
    HARMS["torn"](folder / PRIVATE)
    before = {path: path.read_bytes() for path in folder.rglob("*.duckdb*") if path.is_file()}
    succeed("backup", folder, backup := folder.with_name("backup.zip"))
    assert {path: path.read_bytes() for path in before} == before
    succeed("restore", backup, copy := folder.with_name("copy"))
    assert submitted(copy)[0] == ["1.csv"]
    done = pcm("clear", folder)
    assert done.code == 0 and line_with(done.err, "private.duckdb", "recovered")
    assert value(folder, "SELECT payment FROM current_runs") == 600


@pytest.mark.parametrize(
    ("harmed", "kept"), [(PRIVATE, []), (f"{PRIVATE}.wal", ["1.csv"])], ids=["file", "log"]
)
def test_a_log_is_not_replayed_on_a_file_that_it_does_not_follow(left, harmed, kept):
    folder = left("logged-2")
    HARMS["torn"](folder / harmed)
    files, said = submitted(folder)
    assert files == kept and "may be lost" in said
    assert (folder / PRIVATE).with_name("damaged-private.duckdb.wal").exists()
    assert submitted(folder) == (kept, "")


@pytest.mark.parametrize("harm", HARMS)
def test_either_copy_alone_is_enough(left, harm):
    HARMS[harm]((folder := left("published")) / PRIVATE)
    done = pcm("clear", folder)
    assert "nothing was solved" in done.out and line_with(done.err, "private.duckdb", "recovered")
    HARMS[harm]((folder := left("checkpointed-2")) / "market.duckdb")
    assert submitted(folder)[0] == ["1.csv", "2.csv"]


def test_a_file_that_the_operator_put_in_its_place_is_not_undone(left):
    other, folder = left("published"), left("checkpointed-2")
    succeed("clear", other, "--force")
    shutil.copy(other / "market.duckdb", folder)
    done = pcm("status", folder)
    assert done.code == 2 and line_with(done.err, "market.duckdb", "last published")
    if left.version == 2:  # which could tell an older file from an unfinished publication
        (older := left("checkpointed-2")).joinpath("market.duckdb.state/unpublished").unlink()
        assert pcm("status", older).code == 2
    (folder / "market.duckdb").unlink()
    assert submitted(folder)[0] == ["1.csv", "2.csv"]


def test_a_kill_while_taking_over_loses_nothing(left):
    """The private file is still there, and the published one has since moved on."""
    folder = left("checkpointed-1")
    succeed("clear", folder)
    shutil.copy(left("checkpointed-1") / PRIVATE, folder / PRIVATE)
    assert submitted(folder) == (["1.csv"], "")
    assert value(folder, "SELECT payment FROM current_runs") == 600
    if left.version == 2:
        succeed("restore", left.backup, copy := folder.with_name("copy"))
        assert submitted(copy)[0] == ["1.csv", "2.csv"]
