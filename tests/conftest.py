import gc
import os
import uuid
from pathlib import Path

import hypothesis
import pytest

from tests.support.fleet import Fleet
from tests.support.postgres import postgres
from tests.support.servers import RedisServer
from tests.support.topologies import Cluster, Sentinel

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
hypothesis.settings.load_profile("seeded")

DATA = Path(os.environ.get("TOKENWEIR_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data").absolute()
OUTSIDE = ("TOKENWEIR_", "TOKEMON_", "XDG_", "CODEX_", "CLAUDE_", "OPENAI_", "AZURE_", "ANTHROPIC_", "GOOGLE_", "AWS_")


@pytest.fixture(autouse=True)
def home(tmp_path_factory, monkeypatch):
    """No test sees the real home folder, credentials or proxies."""
    for name in list(os.environ):
        if (name.startswith(OUTSIDE) and not name.startswith("TOKENWEIR_TEST_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    folder = tmp_path_factory.mktemp("home")
    monkeypatch.setenv("HOME", str(folder))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_GCE_CHECK", "true")
    return folder


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the recorded data is absent; set TOKENWEIR_TEST_DATA to its folder")
    return DATA


@pytest.fixture
def vocabularies(data, monkeypatch):
    monkeypatch.setenv("TIKTOKEN_CACHE_DIR", str(data / "tiktoken-cache"))


@pytest.fixture(scope="session")
def redis_server():
    with RedisServer() as server:
        yield server


@pytest.fixture
def own_server():
    """A server that the test may break."""
    with RedisServer() as server:
        yield server


@pytest.fixture(scope="session")
def new_database():
    with postgres() as new_database:
        yield new_database


@pytest.fixture(params=["sqlite", "postgres"])
def new_ledger_address(request, tmp_path):
    return (
        request.getfixturevalue("new_database") if request.param == "postgres" else lambda: tmp_path / uuid.uuid4().hex
    )


@pytest.fixture
def ledger_address(new_ledger_address):
    return new_ledger_address()


@pytest.fixture
def prefix():
    return uuid.uuid4().hex


@pytest.fixture(params=["async", "sync"])
def front(request):
    return request.param


@pytest.fixture(scope="session")
def cluster():
    with Cluster() as cluster:
        yield cluster


@pytest.fixture(scope="session")
def sentinel():
    with Sentinel() as sentinel:
        yield sentinel


@pytest.fixture(params=["memory", "redis", "cluster", "sentinel", "fakeredis", "sqlite"])
async def fleet(request, front, tmp_path):
    """Makes limiters that share one backend, for each backend and front."""
    servers = {"redis": "redis_server", "cluster": "cluster", "sentinel": "sentinel"}
    place = request.getfixturevalue(servers[request.param]).url if request.param in servers else tmp_path / "quota.db"
    async with Fleet(front, request.param, place) as fleet:
        yield fleet


@pytest.fixture
async def local(front):
    """The same on memory alone, for behaviour in which the backend plays no part."""
    async with Fleet(front, "memory") as fleet:
        yield fleet


def pytest_collection_finish():
    """The SDKs leave millions of objects, which every full collection of garbage would go through."""
    gc.freeze()
