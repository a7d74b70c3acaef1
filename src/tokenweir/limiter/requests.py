"""Acquiring from a provider's request, and refunding from its response."""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

from tokenweir import _checks
from tokenweir.config import UsageCounter
from tokenweir.limiter import settling
from tokenweir.limiter.core import Core
from tokenweir.limiter.jobs import Claim
from tokenweir.limiter.steps import Compute, Steps
from tokenweir.limiter.terms import Priority
from tokenweir.limiter.usage import Usage, checked
from tokenweir.providers.fields import label
from tokenweir.providers.responses import read_response
from tokenweir.reservation import CapacityReservation
from tokenweir.telemetry.event import UsageEvent
from tokenweir.usage import TokenUsage

_LONGEST_REQUEST_ID = 256


class Counted:
    """One `acquire_capacity_for_request`. After its steps, `claim` is granted."""

    claim: Claim

    def __init__(
        self,
        core: Core,
        request: dict[str, Any],
        extra_usage: Mapping[str, float] | None,
        request_id: str | None,
    ) -> None:
        core.check_open()
        if "model" not in request:
            raise ValueError("acquire_capacity_for_request needs the request's model=")
        if request_id is not None and len(_checks.name(request_id, "request_id")) > _LONGEST_REQUEST_ID:
            raise ValueError(f"request_id must be at most {_LONGEST_REQUEST_ID} characters")
        self._core = core
        self._request = request
        self._request_id = request_id
        self._extra = {} if extra_usage is None else checked(extra_usage, "extra_usage")

    def steps(self, timeout: float | None, customer_id: str | None, priority: Priority) -> Steps:
        model = self._request["model"]
        _, config = self._core.registry.resolve(model)
        usage: Usage = {}
        if config.usage_counter is not None:
            counting = Compute(partial(_count, config.usage_counter, self._request))
            yield counting
            usage = checked(counting.result, "the usage_counter's result")
        elif not config.quotas.is_unlimited:
            raise ValueError(f"{model!r} has no usage_counter; configure one, or call acquire_capacity")
        for metric, amount in self._extra.items():
            usage[metric] = usage.get(metric, 0) + amount
        self.claim = self._core.claim(usage, model, customer_id, priority)
        self.claim.request_id = self._request_id
        yield from self._core.acquire(self.claim, timeout) or ()


def _count(counter: UsageCounter, request: dict[str, Any]) -> Mapping[str, float]:
    """Call `counter` with as much of the request as it takes."""
    parameters = inspect.signature(counter).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return counter(**request)
    return counter(**{name: value for name, value in request.items() if name in parameters})


def refund_from_response(core: Core, reservation: CapacityReservation, response: object, usage: object) -> Steps | None:
    claim = settling.own(core, reservation)
    if (response is None) == (usage is None):
        raise ValueError("pass either the response or usage=, and not both")
    used = read_response({"usage": usage} if response is None else response)
    if used is None or used.total_tokens is None:
        raise ValueError(
            f"found no token usage in this {type(usage if response is None else response).__name__}; "
            "the reservation is still open, so settle it with refund_capacity"
        )
    event = UsageEvent._of(used)
    event.model = label(response, "model", "modelVersion")
    return settling.settle(core, claim, _by_metric(claim, used), event)


def _by_metric(claim: Claim, used: TokenUsage) -> Usage:
    """A metric that the response says nothing about, such as `requests`, stays as reserved."""
    counts = {
        "tokens": used.total_tokens,
        "input_tokens": used.input_tokens,
        "output_tokens": used.output_tokens,
    }
    return {
        metric: reserved if (count := counts.get(metric)) is None else count for metric, reserved in claim.usage.items()
    }
