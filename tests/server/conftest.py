import pytest

from tests.support.collector import Collector


@pytest.fixture
def collector(tmp_path):
    with Collector("--ledger", tmp_path / "ledger") as collector:
        yield collector
