"""The docs' commands, queries and names are real."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from flows.cli.arguments import build_parser
from schemas.settings import Settings
from tests.flows.intake.test_importers import MATPOWER, PGLIB, RTS
from tests.flows.intake.test_real_importers import INSTANCE, offer_report
from tests.support import DATA, ROOT, bids, load, process, sql, succeed, write

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.xdist_group("prefect")


def blocks(language):
    pattern = re.compile(rf"```{language}\n(.*?)```", re.DOTALL)
    return [block for page in PAGES for block in pattern.findall(page.read_text("utf-8"))]


@pytest.mark.slow
def test_commands_and_queries(server, tmp_path, monkeypatch):
    shutil.copytree(DATA, tmp_path / "data")
    shutil.copytree(DATA / "rts24", tmp_path / "demo")
    write(tmp_path / "RTS-GMLC", RTS)
    offer = bids("B22-U50-1,energy,,50,3")
    monkeypatch.chdir(
        write(tmp_path, {"case.m": MATPOWER, "case.json": PGLIB, "new-bids.csv": offer})
    )
    sources = {"instance.json.gz": json.dumps(INSTANCE), "offers.csv": offer_report()}
    write(tmp_path, {**sources, "demand.csv": load(*[36] * 24)})
    quickly = ["--gap", "0.9"]
    succeed("clear", "demo", *quickly)
    lines = [
        line.removeprefix(".venv/bin/") for block in blocks("sh") for line in block.splitlines()
    ]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("pcm ")]
    assert len(commands) > 15
    for words in commands:
        args = build_parser().parse_args(words)
        if args.command == "serve" or "--dask" in words:
            continue  # they have tests of their own
        words += quickly * ("demo" in words and "gap" in args)
        if args.command in ("demo", "run") or (args.command == "compare" and args.first):
            assert process(*words, env=server.env).returncode == 0, words
        else:
            succeed(*words)
    for query in blocks("sql"):
        assert sql(tmp_path / "demo", query), query


def test_the_python_example():
    (code,) = blocks("python")
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    assert lines[0] == "2060.00 shape: (2, 7)"
    assert [line.split()[0] for line in lines[-2:]] == ["0.001", "0.01"]


def test_every_name_said_to_be_in_the_code_is_there():
    source = "".join(path.read_text() for path in (ROOT / "pcm_core").rglob("*.py"))
    tables = [
        t for page in PAGES for t in page.read_text("utf-8").split("\n\n") if "| In the code |" in t
    ]
    cells = [row.rsplit("|", 2)[1] for table in tables for row in table.splitlines()]
    names = [name for cell in cells for name in re.findall(r"(\w+)`", cell)]
    assert len(names) > 20
    assert [n for n in names if not re.search(rf"(def|class) {n}\b|self\.{n} =", source)] == []


def test_every_setting_is_documented_and_every_link_leads_somewhere():
    text = (ROOT / "docs" / "files.md").read_text("utf-8")
    assert [name for name in Settings.model_fields if f"`{name}`" not in text] == []
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
