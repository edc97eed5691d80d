import shutil

import pytest

from tests.flows.invoicing.books import D1, D2, D4, town
from tests.support import succeed, write


@pytest.fixture(scope="session")
def week_once(tmp_path_factory):
    folder = write(tmp_path_factory.mktemp("week"), town({D1: 50, D2: 70, D4: 40}))
    succeed("clear", folder)
    succeed("finalize", folder, "--to", D2)
    return folder


@pytest.fixture
def week(week_once, tmp_path):
    """Two final days of 50 and 70 MW, a day with no run, and an open day of 40 MW."""
    return shutil.copytree(week_once, tmp_path / "m")
