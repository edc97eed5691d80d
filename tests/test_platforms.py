"""Windows and macOS, imitated."""

import fcntl
import os
import subprocess
import sys

from pcm import drafts


def test_the_python_api_needs_nothing_of_posix(folder):
    code = """import os, sys
sys.modules.update(fcntl=None, pwd=None, grp=None, resource=None, termios=None)
for name in ("O_DIRECTORY", "O_NOFOLLOW", "O_NONBLOCK", "geteuid", "sched_getaffinity"):
    delattr(os, name)
from pcm import api
print(api.clear(api.read_market(sys.argv[1])).summary.payment)
from pcm.cli.main import main
sys.exit(main(["status", sys.argv[1]]))"""
    done = subprocess.run([sys.executable, "-c", code, folder], capture_output=True, text=True)
    assert (done.stdout, done.returncode) == ("500.00\n", 1)
    assert "Linux and macOS" in done.stderr


def test_macos_is_asked_to_empty_the_drives_cache(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, command: asked.append(command))
    monkeypatch.delattr(os, "fsync")
    drafts.write_whole(tmp_path / "file", "whole")
    assert asked == [51, 51]  # for the file, and for its folder
