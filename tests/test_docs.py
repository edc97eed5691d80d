"""The docs' commands, queries and names are real."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest

from pcm.cli.arguments import build_parser
from pcm.cli.demo import DEMO_SETTINGS
from pcm.intake.examples import copy_example
from pcm_schemas.settings import Settings
from tests.doc_pages import (
    PAGES,
    assert_shows,
    blocks,
    commands,
    exit_code_of,
    fenced,
    run,
    words_of,
)
from tests.flows.intake.test_importers import MATPOWER, PGLIB, RTS
from tests.flows.intake.test_real_importers import INSTANCE, offer_report
from tests.servers import answers, dask_cluster, free_port
from tests.support import (
    DATA,
    PCM,
    ROOT,
    SHARED,
    bids,
    eventually,
    load,
    process,
    random_market,
    sql,
    succeed,
    write,
)

TUTORIAL = ROOT / "docs" / "tutorial.md"
WALKS = {
    "tutorial": fenced(TUTORIAL),
    "month": fenced(ROOT / "docs" / "operations.md", "A month, step by step"),
}
COMMANDS = [
    command
    for block in blocks("sh")
    if not any(("sh", block) in walk for walk in WALKS.values())
    for command in commands(block)
]
pytestmark = pytest.mark.xdist_group("prefect")


def starting(start):
    return [command for command in COMMANDS if command.startswith(start)]


def test_every_block_is_of_a_kind_that_a_test_here_runs():
    languages = {language for page in PAGES for language, _ in fenced(page)}
    assert languages == {"sh", "python", "sql", "toml", "text", ""}
    kinds = "pcm ", "make ", "python -m benchmarks."
    assert sum(len(starting(kind)) for kind in kinds) == len(COMMANDS)
    for command in starting("pcm "):
        build_parser().parse_args(words_of(command)[1:])


@pytest.mark.parametrize(("walk", "shown"), [("tutorial", 3), ("month", 2)])
def test_the_walks(walk, shown, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed, outputs = "", 0
    for language, text in WALKS[walk]:
        if language == "text":
            assert_shows(printed, text)
            outputs += 1
            continue
        printed = ""
        for command in commands(text):
            done = run(command)
            assert done.code == exit_code_of(command), (command, done.err)
            printed += done.out
    assert outputs == shown


def serve_and_stop(words):
    """On a free port in place of the page's."""
    words[words.index("--port") + 1] = str(port := free_port())
    with subprocess.Popen([*PCM, *words], stdout=subprocess.PIPE, text=True) as service:
        assert any("Serving" in line for line in service.stdout)
        assert eventually(lambda: answers(f"http://127.0.0.1:{port}/api"))
        service.terminate()
    return service.returncode


@pytest.mark.slow
def test_commands_and_queries(server, tmp_path, monkeypatch):
    shutil.copytree(DATA, tmp_path / "data")
    copy_example("rts24", tmp_path / "demo", DEMO_SETTINGS)
    write(tmp_path / "RTS-GMLC", RTS)
    offer = bids("B22-U50-1,energy,,50,3")
    monkeypatch.chdir(
        write(tmp_path, {"case.m": MATPOWER, "case.json": PGLIB, "new-bids.csv": offer})
    )
    sources = {"instance.json.gz": json.dumps(INSTANCE), "offers.csv": offer_report()}
    write(tmp_path, {**sources, "demand.csv": load(*[36] * 24)})
    quickly = ["--gap", "0.9"]
    succeed("clear", "demo", *quickly)
    assert len(starting("pcm ")) > 15
    for command in starting("pcm "):
        args = build_parser().parse_args(words := words_of(command)[1:])
        words += quickly * ("demo" in words and "gap" in args)
        if args.command == "serve":
            code = serve_and_stop(words)
        elif "--dask" in words:
            with dask_cluster(server.env, tmp_path) as (address, _):
                words[words.index("--dask") + 1] = address
                code = process(*words, "--force", env=server.env).returncode
        else:
            code = process(*words, env=server.env).returncode
        assert code == exit_code_of(command), command
    for query in blocks("sql"):
        assert sql(tmp_path / "demo", query), query


@pytest.mark.slow
def test_make_and_what_the_readme_shows_of_the_demo(tmp_path):
    """In a copy that shares the checkout's environment, with few tests and a tiny benchmark."""
    shutil.copy(ROOT / "Makefile", tmp_path)
    for name in (".venv", "pyproject.toml", "constraints.txt", "tests", "docs", "data"):
        (tmp_path / name).symlink_to(ROOT / name)
    env = {**os.environ, "PATH": os.defpath, "MAKEFLAGS": "-s"}
    env |= {"PYTEST_ADDOPTS": "tests/schemas", "MARKETS": "data/example-2"}
    printed = ""
    for command in starting("make "):
        words = [*words_of(command), "--assume-old=install", "INSTALL=true"]
        done = subprocess.run(words, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        printed += done.stdout
    demo = printed.partition("Then try")[0]
    assert "Warning" not in demo and "time limit" not in demo
    (shown,) = blocks("text", [ROOT / "README.md"])

    def without_results(text):
        """Which depend on the processor."""
        text = re.sub(r"(?<=participant:).*|(?<=fuel:).*|(?<=differently:).*|--unit \S+", "", text)
        return re.sub(r"[\d,. ]+", " ", text)

    assert_shows(without_results(printed), without_results(shown))


@pytest.mark.slow
@pytest.mark.parametrize("command", starting("python -m benchmarks."))
def test_benchmark_commands(command, tmp_path):
    """On a tiny market, or briefly, in place of the page's hours."""
    folder = write(
        tmp_path / "m", random_market(1, hours=24 if re.search("store|invoices", command) else 2)
    )
    for name in ("benchmarks", "docs", "data"):
        shutil.copytree(ROOT / name, tmp_path / name)
    if "plots" in command or "season" in command:
        pytest.importorskip("matplotlib")
    if "season" in command:
        if not (folder := SHARED / "raw" / "ISO-NE" / "2014").is_dir():
            pytest.skip("the data set is absent")
        command += " --from 2014-11-01 --to 2014-11-02 --time-limit 6"
    words = words_of(command.replace("...", "").replace("SECONDS", "20"))
    words = [word.replace("FOLDER", str(folder)) for word in words]
    if "RTS-GMLC" in words:
        if not SHARED.is_dir():
            pytest.skip("the data set is absent")
        words[words.index("RTS-GMLC")] = SHARED / "raw" / "RTS-GMLC"
        words += ["--time-limit", "8"]
    if "benchmarks.look_ahead" in words:
        words += ["--days", "2"]
    if "benchmarks.store" in words:
        words += ["--days", "1"]
    if "benchmarks.invoices" in words:
        words += ["--days", "2", "--period", "1"]
    done = subprocess.run([sys.executable, *words[1:]], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert "plots" in command or done.stdout.count(b"\n|") >= 2, done.stdout


def test_the_readmes_settings_are_the_demos():
    (shown,) = blocks("toml", [ROOT / "README.md"])
    readme, demo = (Settings(timezone="UTC", **tomllib.loads(t)) for t in (shown, DEMO_SETTINGS))
    assert readme == demo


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


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_setting_is_documented_and_every_link_leads_somewhere():
    text = (ROOT / "docs" / "files.md").read_text("utf-8")
    assert [name for name in Settings.model_fields if f"`{name}`" not in text] == []
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (
                page,
                name,
                anchor,
            )
