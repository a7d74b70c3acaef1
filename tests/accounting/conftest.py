import time

import pytest

from tests.support.sinks import Kept
from tokenweir import Ledger


@pytest.fixture
def ledger(ledger_address):
    with Ledger(ledger_address, create=True) as ledger:
        yield ledger


@pytest.fixture
def kept():
    return Kept()


@pytest.fixture
def zone(monkeypatch):
    """Sets the local time zone, here and in commands."""

    def set_zone(name):
        monkeypatch.setenv("TZ", name)
        time.tzset()

    yield set_zone
    monkeypatch.undo()
    time.tzset()
