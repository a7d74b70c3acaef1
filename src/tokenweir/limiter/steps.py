"""What the core asks a front to do for it.

An operation that may block is a generator of these steps. A front performs each and resumes the
generator; if it is cancelled or interrupted instead, it closes the generator, which cleans up.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from math import inf
from typing import Any

from tokenweir.limiter.jobs import Job


@dataclass(slots=True)
class Wait:
    """Sleep until the job has news, or the monotonic clock reaches `until`."""

    job: Job
    until: float = inf


@dataclass(slots=True)
class Call:
    """Run a user's callback. It may fail or overrun without failing the operation."""

    name: str
    callback: Callable[..., Any]
    arguments: dict[str, Any]
    timeout: float | None


@dataclass(slots=True)
class Compute:
    """Run slow code where it blocks no event loop, and keep what it returns in `result`."""

    function: Callable[[], Any]
    result: Any = None


Steps = Generator[Wait | Call | Compute, None, None]
