"""Reading a report, as text or in a browser."""

import json
import os
import re
import shutil
import subprocess
from decimal import Decimal
from html import unescape

import pytest

from tests.support import succeed

CHROMIUM = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
needs_browser = pytest.mark.skipif(not CHROMIUM, reason="there is no browser")


def report_of(folder, *flags):
    succeed("report", folder, "--out", out := folder.parent / "r.html", *flags)
    return out.read_text()


def charts_of(page):
    return json.loads(re.search(r'id="figures">(.*?)</script>', page)[1])


def cells(page, table):
    body = re.search(rf'<table id="{table}">.*?<tbody>(.*?)</tbody>', page, re.DOTALL)[1]
    return [
        [unescape(c) for c in re.findall(r"<td[^>]*>(.*?)</td>", row)]
        for row in body.split("</tr>")[:-1]
    ]


def number(text):
    return Decimal(text.replace(",", ""))


def in_a_browser(tmp_path, folder, then="", width=1280):
    """The report's body once it is drawn, and the script `then` has run."""
    succeed("report", folder, "--out", tmp_path / "r.html")
    return page_in_a_browser(tmp_path, (tmp_path / "r.html").read_text(), then, width)


def page_in_a_browser(tmp_path, page, then="", width=1280):
    (tmp_path / "r.html").write_text(f"{page.rpartition('</body>')[0]}<script>{then}</script>")
    flags = """--headless --disable-gpu --no-first-run --disable-background-networking
        --disable-component-update --disable-sync --disable-quic --enable-logging=stderr
        --virtual-time-budget=20000 --dump-dom"""
    flags += f" --window-size={width},720"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    command = [CHROMIUM, *flags.split(), *offline, (tmp_path / "r.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert shown.returncode == 0 and "CONSOLE" not in shown.stderr
    return shown.stdout.partition('<script type="application/json"')[0]


def drawn(body):
    return {part.partition('"')[0] for part in body.split('id="chart-')[1:] if "main-svg" in part}
