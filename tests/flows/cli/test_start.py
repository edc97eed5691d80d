"""A command loads only the libraries that it needs, since they take longer than its work."""

import subprocess
import sys

import pytest

from tests.support import succeed

SOLVING = {"scipy", "pulp", "highspy", "prefect", "plotly"}


@pytest.mark.parametrize(
    ("words", "unneeded"),
    [
        (["--help"], {*SOLVING, "polars", "pydantic", "duckdb"}),
        (["sql", "FROM runs", "--format", "csv"], {*SOLVING, "polars", "pydantic", "numpy"}),
        (["check", "."], SOLVING),
        (["clear", ".", "--force"], {"scipy.optimize", "pandas", "prefect", "plotly"}),
        (["status", "."], SOLVING),
    ],
)
@pytest.mark.usefixtures("cleared")
def test_libraries_that_are_not_loaded(folder, words, unneeded):
    command = [sys.executable, "-P", "-X", "importtime", "-m", "pcm.cli.main", *words]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in loaded and not loaded & unneeded


@pytest.mark.usefixtures("cleared")
def test_csv_keeps_text_as_text(folder):
    query = """SELECT '' AS "a,b", NULL AS n, 'x"y' AS q, 'p' || chr(10) AS r, ' =1' AS f,
        chr(160) || '@x' AS g, -1.5 AS m, '-x' AS t"""
    assert succeed("sql", query, folder, "--format", "csv") == (
        '"a,b",n,q,r,f,g,m,t\n"",,"x""y","p\n",\' =1,\'\u00a0@x,-1.5,\'-x\n'
    )
