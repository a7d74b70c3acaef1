"""The script, on a real server, against the Python engine: the same replies and the same state, exactly."""

import uuid

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from tokenweir import SyncRedisBackendBuilder
from tokenweir.backends import FamilyState, apply_batch, scripts
from tokenweir.backends.bucket import Rule
from tokenweir.backends.feedback import Correction
from tokenweir.backends.protocol import Batch, Override, Plan, Recollection, Refund, Take

START = 1_800_000_000
NAMES = ["requests/1", 'tokens"é/60', "tokens/3600"]
amounts = st.integers(0, 70) | st.floats(0, 120, allow_subnormal=False)
ranks = st.integers(-1, 1)
stamps = st.sampled_from([START - 1.0, START + 1.0, START + 45.0])
ids = st.sampled_from("abcdefgh")


@st.composite
def batches(draw):
    names = draw(st.just(NAMES[:2]) | st.lists(st.sampled_from(NAMES), unique=True))
    limits, pauses = st.sampled_from([100, 100, 100, 62.5]), st.sampled_from([0, 0.6])
    kinds = st.sampled_from([(), (), (True,), (True, (START + 30.0, START + 900.0))])
    rules = tuple(Rule(name, draw(limits), int(name.split("/")[1]), draw(pauses), *draw(kinds)) for name in names)

    def each(values):
        return st.lists(values, min_size=len(rules), max_size=len(rules))

    def rarely(values):
        return draw(values) if draw(st.integers(0, 5)) == 3 else []

    takes = st.builds(Take, ids, each(amounts), st.sampled_from([0, 0.5, 30]), st.sampled_from([0, 1.5, 100]), ranks)
    return Batch(
        Plan("family", rules, 500, draw(st.sampled_from([0, 0, 3]))),
        draw(st.sampled_from(["w1", "w2", "w3"])),
        restore=rarely(each(st.builds(Recollection, amounts, st.sampled_from([0, 80]), st.sampled_from([0, 5])))),
        overrides=rarely(st.lists(st.builds(Override, st.sampled_from(NAMES), st.sampled_from([0, 30, 150])))),
        corrections=rarely(
            st.lists(st.builds(Correction, st.sampled_from(NAMES), stamps, amounts, amounts), max_size=4)
        ),
        pause=rarely(st.just(2.0)) or 0,
        in_flight=draw(st.integers(0, 2)),
        refunds=draw(st.lists(st.builds(Refund, ids, each(amounts | st.integers(-40, 0))), max_size=3)),
        charges=rarely(st.lists(takes, max_size=2)),
        takes=draw(st.lists(takes, max_size=3)),
        trace=draw(st.booleans()),
    )


steps = st.sampled_from([0, 1, 250_000, 1_234_567, 40_000_000, 700_000_000, -3_000_000])
views = st.sampled_from(["none", "current", "current", "ahead", "other"])


@pytest.fixture(scope="module")
def client(redis_server):
    with redis_server.client() as client:
        yield client


@given(history=st.lists(st.tuples(steps, views, batches()), min_size=5, max_size=20))
def test_random_histories(client, history):
    source = scripts.load("apply").source.replace(b"redis.call('TIME')", b"{ ARGV[3], ARGV[4] }")
    sha, keys = client.script_load(source), [f"{uuid.uuid4()}", f"{uuid.uuid4()}"]
    state, records, micros = FamilyState(), {}, START * 10**6
    for step, view, batch in history:
        micros += step
        seen = {"current": (state.born, state.stamp), "ahead": (state.born, state.stamp + 9), "other": (7.0, 7.0)}
        batch.seen = seen.get(view) if state.born else None
        clock = divmod(micros, 10**6)
        raw = client.execute_command("EVALSHA", sha, 2, *keys, msgspec.json.encode(batch), 60, *clock, NEVER_DECODE=1)
        expected = apply_batch(state, records, batch, clock[0] + clock[1] / 1e6)
        got = SyncRedisBackendBuilder._reply(raw)
        assert got.wait == pytest.approx(expected.wait)  # The two add up tickets in different orders.
        assert replace(got, wait=0) == replace(expected, wait=0)
        # When expired records are swept is up to each backend.
        stored = {id.decode(): stamp for id, stamp in client.zrange(keys[1], 0, -1, withscores=True)}
        assert stored.items() <= records.items()
        assert all(records[id] < expected.now - 500 for id in records.keys() - stored.keys())
        records = stored
