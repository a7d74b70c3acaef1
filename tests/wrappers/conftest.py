import pytest

from tests.support.receiver import Server
from tests.support.sdks import chat_body, json_reply
from tests.support.sinks import Kept


@pytest.fixture
def server():
    with Server(lambda request: json_reply(chat_body())) as server:
        yield server


@pytest.fixture
def kept():
    return Kept()
