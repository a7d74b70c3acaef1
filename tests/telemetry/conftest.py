import pytest

from tests.support.receiver import Receiver
from tokenweir import Telemetry


@pytest.fixture
def receiver():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture
def spool(tmp_path):
    return tmp_path / "spool"


@pytest.fixture
def sending(receiver, spool):
    """Makes telemetry that posts to the receiver."""
    made = []

    def make(**options):
        made.append(Telemetry(**{"endpoint": receiver.endpoint, "spool_dir": spool, **options}))
        return made[-1]

    yield make
    for telemetry in made:
        telemetry.close(0)
