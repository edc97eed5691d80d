"""The built wheel, and the work pool's deployments."""

import os
import subprocess
import sys
import zipfile

import pytest

from tests.support import ROOT, bids, eventually, value, write

pytestmark = pytest.mark.slow


def test_the_wheel_clears_its_own_example_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, ROOT]
    subprocess.run(build, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    code = """import pcm, pcm_core, schemas, flows.intake.examples as e, flows.cli.main as m, sys
for path in (pcm.__file__, pcm_core.__file__, schemas.__file__, m.__file__, e.EXAMPLES):
    assert 'site' in e.Path(path).parts, path
e.copy_example('example-2', e.Path('m'))
sys.exit(m.main(['clear', 'm']) or m.main(['report', 'm']))"""
    env = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=env, check=True)
    assert value(tmp_path / "m", "SELECT payment FROM runs") == 2060


def test_prefect_yaml_runs_on_a_work_pool(server, folder, tmp_path):
    text = (ROOT / "deploy" / "prefect.yaml").read_text()
    write(tmp_path, {"prefect.yaml": text.replace("/var/lib/pcm/market", str(folder))})
    write(folder / "inbox", {"b.csv": bids("cheap,energy,,60,12")})
    for command in (
        "work-pool create pcm --type process",
        "--no-prompt deploy --all",
        "deployment run pcm-market/sweep",
        "worker start --pool pcm --run-once",
    ):
        words = [sys.executable, "-m", "prefect", *command.split()]
        subprocess.run(words, cwd=tmp_path, env=server.env, check=True, timeout=300)
    assert eventually(lambda: value(folder, "SELECT payment FROM current_runs")) == 600
