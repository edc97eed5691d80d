import pytest

from flows.intake import inbox
from flows.request import Request
from tests.support import succeed


@pytest.fixture
def take(folder, monkeypatch):
    monkeypatch.setattr(inbox, "SETTLE_SECONDS", 0)
    succeed("clear", folder)
    return lambda: inbox.take_inbox(folder, Request(folder=folder).store, print)
