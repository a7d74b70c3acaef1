"""A batch that is out, and what its reply tells each job in it."""

from math import inf

from tokenweir.backends.bucket import split_name
from tokenweir.backends.protocol import Batch, Reply
from tokenweir.limiter.jobs import Charge, Claim, Job, Settlement
from tokenweir.limiter.layout import Layout


class Sent:
    __slots__ = ("at", "batch", "check_at", "claims", "jobs", "late", "layout")

    def __init__(self, batch: Batch, layout: Layout, jobs: list[Job], claims: list[Claim], now: float) -> None:
        self.batch = batch
        self.layout = layout
        self.jobs = jobs
        self.claims = claims
        self.at = now
        self.check_at = inf
        self.late = False

    def share_levels(self, reply: Reply) -> None:
        """Give each job the levels before and after it, for callbacks and for comparing with headers."""
        rows = [dict(zip(self.layout.bucket_ids, row, strict=True)) for row in reply.levels]
        refunds = [job for job in self.jobs if isinstance(job, Settlement)]
        granted = [job.claim for job in self.jobs if isinstance(job, Charge)] + self.claims[: reply.granted]
        for job, before, after in zip([*refunds, *granted], rows, rows[1:], strict=False):
            job.before, job.after = before, after
        for claim in granted:
            claim.note(reply.state)
        if reply.created and (first := [*granted, *self.claims]):
            first[0].created = tuple(map(split_name, reply.created))
