import pytest

from flows.intake import inbox
from flows.request import Request


@pytest.fixture
def take(folder, cleared, monkeypatch):
    monkeypatch.setattr(inbox, "SETTLE_SECONDS", 0)
    return lambda: inbox.take_inbox(folder, Request(folder=folder).store, print)
