import time

import pytest

from tests.support.fleet import Fleet, config
from tests.support.topologies import ask
from tokenweir import BackendConformanceError, MemoryBackendBuilder
from tokenweir.backends import FamilyState, apply_batch, check_backend, check_sync_backend


async def test_every_built_in_backend_conforms(fleet):
    backend = fleet.backend()
    assert await check_backend(backend) is None
    await backend.aclose() if hasattr(backend, "aclose") else backend.close()


class ForgetsRecords(MemoryBackendBuilder):
    def __init__(self):
        self.states = {}

    def apply(self, batch):
        return apply_batch(self.states.setdefault(batch.plan.family, FamilyState()), {}, batch, time.time())


class TakesNoLock(ForgetsRecords):
    def apply(self, batch):
        state = FamilyState.decode(self.states.get(batch.plan.family))
        reply = apply_batch(state, {}, batch, time.time())
        time.sleep(0.01)
        self.states[batch.plan.family] = state.encode()
        return reply


@pytest.mark.parametrize(("backend", "broken"), [(ForgetsRecords, "a repeated batch"), (TakesNoLock, "are atomic")])
def test_a_faulty_backend_is_told_what_it_broke(backend, broken):
    with pytest.raises(BackendConformanceError, match=broken):
        check_sync_backend(backend())


async def test_families_spread_over_a_cluster(cluster, front):
    async with Fleet(front, "cluster", cluster.url) as fleet:
        limiter = fleet(config(tokens=1))
        for number in range(30):
            await limiter.acquire_capacity({"tokens": 1}, f"model-{number}")
        assert len(await limiter.fleet_state()) == 30
    assert all(ask(node, "KEYS", f"{fleet.prefix}:*") for node in cluster.nodes)
