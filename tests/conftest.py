import os

import pytest

from tests.servers import Server
from tests.support import market, write

# A fault in pcm itself must fail a test, not become a tidy message.
os.environ["PCM_DEBUG"] = "1"
# The tests talk only to servers that they start.
for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[name]


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    started = Server(tmp_path_factory.mktemp("prefect"))
    yield started
    started.stop()


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path / "market", market())
