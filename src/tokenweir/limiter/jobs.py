"""The things a caller can be waiting for a backend to do."""

from collections.abc import Callable, Mapping
from math import inf
from typing import TYPE_CHECKING

from frozendict import frozendict

from tokenweir.backends.feedback import Correction
from tokenweir.backends.protocol import Batch, Override, Refund, Take
from tokenweir.backends.state import FamilyState
from tokenweir.limiter.layout import Layout
from tokenweir.limiter.usage import Usage
from tokenweir.reservation import BucketId

if TYPE_CHECKING:
    from tokenweir.limiter.lane import Lane
    from tokenweir.telemetry.context import Context
    from tokenweir.telemetry.recorder import Recorder

Levels = dict[BucketId, float]


class Job:
    """Done once the next batch has been answered. Defaults live on the class, to keep a job cheap."""

    done = False
    error: BaseException | None = None
    news = False
    """Something changed that the caller has not looked at yet."""
    wake: Callable[[], None] | None = None
    before: Levels | None = None
    after: Levels | None = None

    def add_to(self, batch: Batch, layout: Layout) -> None:
        """Write this job's part of `batch`."""

    def notify(self) -> None:
        self.news = True
        wake, self.wake = self.wake, None
        if wake is not None:
            wake()

    def finish(self, error: BaseException | None = None) -> None:
        self.error = error
        self.done = True
        self.notify()


class Claim(Job):
    """One request for capacity, from the queue to its settlement."""

    request_id: str | None = None
    context: "Context | None" = None
    recorder: "Recorder | None" = None
    budget: "Claim | None" = None
    priority = 0
    first_since: float | None = None
    deadline = inf
    granted_at: float | None = None
    settled = False
    waiting = False
    """It was refused, or stands behind a request that was."""
    unsure = False
    """It went out in a batch, so the backend may hold a record of it."""
    recorded = True
    """False if it was admitted during an outage, without the backend."""
    created: tuple[BucketId, ...] = ()
    watched = False
    """The provider's headers will be compared with the levels after its grant."""
    stamp = 0.0
    outside: Mapping[str, float] = frozendict()
    bases: Mapping[str, float] = frozendict()

    def __init__(self, id: str, model: str, lane: "Lane", usage: Usage, given: Usage, now: float) -> None:
        self.id = id
        self.model = model
        self.lane = lane
        self.layout = lane.layout
        self.limited = lane.layout.is_limited
        self.usage = usage
        self.given = given
        """As the caller wrote it, which may split `tokens` into input and output."""
        self.arrived = self.joined = now
        """When it was asked for, and when it joined this line, which is later if it waited for a budget."""

    @property
    def family(self) -> str:
        return self.layout.plan.family

    @property
    def bucket_ids(self) -> frozenset[BucketId]:
        return frozenset(self.layout.bucket_ids)

    def grant(self, layout: Layout, now: float) -> None:
        self.layout = layout
        self.granted_at = now
        self.finish()

    def note(self, state: FamilyState) -> None:
        """Remember what a correction needs to know of the time of the grant."""
        self.stamp = state.stamp
        if self.layout.is_stepped:
            self.bases = {name: bucket.level + bucket.drawn for name, bucket in list(state.buckets.items())}
        if state.outside:
            self.outside = {name: outside.total for name, outside in list(state.outside.items())}

    def unused(self, actual: Usage, layout: Layout) -> list[float]:
        """Reserved minus actual, for each bucket of `layout` that this claim drew on."""
        reserved = self.usage
        if layout is self.layout:
            return [reserved.get(metric, 0) - actual.get(metric, 0) for metric in layout.metrics]
        return [
            reserved.get(bucket[0], 0) - actual.get(bucket[0], 0) if bucket in self.layout.bucket_ids else 0
            for bucket in layout.bucket_ids
        ]


class Settlement(Job):
    """Delete a claim's record and return what it did not use. With no `actual`, that is everything."""

    def __init__(self, claim: Claim, actual: Usage) -> None:
        self.claim = claim
        self.actual = actual

    def add_to(self, batch: Batch, layout: Layout) -> None:
        batch.refunds.append(Refund(self.claim.id, self.claim.unused(self.actual, layout)))

    def overrun(self) -> Usage:
        excess = {metric: used - self.claim.usage.get(metric, 0) for metric, used in self.actual.items()}
        return {metric: amount for metric, amount in excess.items() if amount > 0}


class Charge(Job):
    """Take usage without waiting. It leaves a record, as any grant does, so a retry is safe."""

    def __init__(self, claim: Claim) -> None:
        self.claim = claim

    def add_to(self, batch: Batch, layout: Layout) -> None:
        batch.charges.append(Take(self.claim.id, layout.amounts(self.claim.usage)))


class Feedback(Job):
    """What a response said about the provider's own buckets."""

    def __init__(self, corrections: list[Correction], pause: float) -> None:
        self.corrections = corrections
        self.pause = pause

    def add_to(self, batch: Batch, layout: Layout) -> None:
        batch.corrections += self.corrections
        batch.pause = max(batch.pause, self.pause)


class LimitChange(Job):
    def __init__(self, override: Override) -> None:
        self.override = override

    def add_to(self, batch: Batch, layout: Layout) -> None:
        batch.overrides.append(self.override)
