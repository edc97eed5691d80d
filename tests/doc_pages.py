"""The docs' fenced blocks, and a way to run their commands as a reader would."""

import re
import shlex
import subprocess
from types import SimpleNamespace

from tests.support import ROOT, pcm

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def fenced(page, heading=""):
    """Each block's language and text, in the whole page or under one heading."""
    text = page.read_text("utf-8")
    if heading:
        text = text.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text)


def blocks(language, pages=PAGES):
    return [text for page in pages for own, text in fenced(page) if own == language]


def commands(block):
    """Each with its here-document, if it has one."""
    return re.findall(r"(?ms)^[^\n]*<<END\n.*?^END$|^[^\n]+", block)


def words_of(command):
    return shlex.split(command.partition("\n")[0], comments=True)


def exit_code_of(command):
    stated = re.search(r"# exit code (\d)", command)
    return int(stated[1]) if stated else 0


def run(command):
    """pcm runs in this process, which is quicker, and anything else in a shell."""
    if (words := words_of(command))[0] == "pcm":
        return pcm(*words[1:])
    done = subprocess.run(["bash", "-ec", command], capture_output=True, text=True, timeout=60)
    return SimpleNamespace(code=done.returncode, out=done.stdout, err=done.stderr)


def assert_shows(printed, shown):
    """Each line that a page shows was printed, in that order. "..." stands for lines left out."""
    lines = iter(printed.splitlines())
    for line in shown.splitlines():
        assert line.strip() in ("...", "") or line in lines, f"{line!r} is not in:\n{printed}"
