import shutil
from datetime import timedelta

import pytest

from pcm.intake import inbox
from pcm.request import Request
from tests.flows.service.days import on_days
from tests.support import DAY, succeed, write


@pytest.fixture
def take(folder, cleared, monkeypatch):
    monkeypatch.setattr(inbox, "SETTLE_SECONDS", 0)
    return lambda: inbox.take_inbox(folder, Request(folder=folder).store, print)


@pytest.fixture(scope="session")
def two_days_once(tmp_path_factory):
    succeed(
        "clear", folder := write(tmp_path_factory.mktemp("two"), on_days(DAY, DAY + timedelta(1)))
    )
    return folder


@pytest.fixture
def two_days(two_days_once, tmp_path):
    return shutil.copytree(two_days_once, tmp_path / "m")
