"""`Telemetry`: the one place where the recorder meets its destinations."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

import msgspec

from tokenweir.accounting.delivery import LedgerDestination
from tokenweir.providers.fields import label
from tokenweir.providers.responses import read_response
from tokenweir.telemetry.context import Context, as_text, capture
from tokenweir.telemetry.destination import Destination
from tokenweir.telemetry.environment import options_from_environment
from tokenweir.telemetry.health import log
from tokenweir.telemetry.http import HttpDestination, check_endpoint, check_key
from tokenweir.telemetry.manual import describe
from tokenweir.telemetry.recorder import Recorder, Sink
from tokenweir.telemetry.settings import DropPolicy, Durability, Settings


def data_folder() -> Path:
    import platformdirs

    return platformdirs.user_data_path("tokenweir", appauthor=False)


def default_spool() -> Path:
    return data_folder() / "spool"


def default_ledger() -> str:
    return os.environ.get("TOKENWEIR_LEDGER") or str(data_folder() / "ledger.sqlite3")


class Telemetry(Recorder):
    """Spools usage events and delivers them in the background, by default to the user's local ledger.

    The options are described in docs/telemetry.md. A bad one raises `ValueError` here; after that,
    nothing that goes wrong with a disk or a destination is raised into the application.
    """

    def __init__(
        self,
        *,
        ledger: str | os.PathLike[str] | Literal[False] | None = None,
        endpoint: str | None = None,
        api_key: str | None = None,
        sinks: Sequence[Sink] = (),
        project_id: str | None = None,
        environment: str | None = None,
        default_tags: Mapping[str, object] | None = None,
        user_id_key: str | None = None,
        spool_dir: str | os.PathLike[str] | None = None,
        durability: Durability = "durable_local",
        drop_policy: DropPolicy = "drop_oldest",
        max_spool_bytes: int = 256 * 2**20,
        max_spool_age_days: float = 30,
        queue_maxsize: int = 10_000,
        timeout_seconds: float = 10.0,
        flush_interval_seconds: float = 5.0,
        enabled: bool = True,
        debug: bool = False,
    ) -> None:
        settings = Settings(
            spool_dir=default_spool() if spool_dir is None else Path(spool_dir).expanduser().absolute(),
            durability=durability,
            drop_policy=drop_policy,
            max_spool_bytes=max_spool_bytes,
            max_spool_age_days=max_spool_age_days,
            queue_maxsize=queue_maxsize,
            timeout_seconds=timeout_seconds,
            flush_interval_seconds=flush_interval_seconds,
            project_id=None if project_id is None else as_text(project_id),
            environment=None if environment is None else as_text(environment),
            context=Context.of(tags=default_tags),
            user_id_key=user_id_key.encode() if user_id_key else None,
            enabled=enabled,
        )
        for sink in sinks:
            if not callable(getattr(sink, "record", None)) or isinstance(sink, type):
                raise TypeError(f"a sink must be an object with a record(event) method, not {sink!r}")
        if debug:
            log.setLevel(logging.DEBUG)
            if not log.hasHandlers():
                log.addHandler(logging.StreamHandler())
        super().__init__(_destination(ledger, endpoint, api_key, timeout_seconds), settings, sinks)

    @classmethod
    def from_env(cls, **overrides: Any) -> Self:
        """Take options from `TOKENWEIR_*` variables. Raises `ValueError`, naming a malformed one."""
        return cls(**options_from_environment(overrides))

    def track(
        self,
        model: str | None = None,
        *,
        response: object = None,
        at: datetime | None = None,
        idempotency_key: object = None,
        **fields: Any,
    ) -> None:
        """Record usage that no limiter saw, from a provider's `response` or from `fields`.

        `fields` are counts, costs and context, named as in docs/events.md. Events with the same
        `idempotency_key` count once. Raises `TypeError` or `ValueError` for a bad field.
        """
        if response is not None:
            used = read_response(response)
            if used is None:
                raise ValueError(f"found no token usage in this {type(response).__name__}")
            fields = msgspec.structs.asdict(used) | fields
            model = model or label(response, "model", "modelVersion")
        event, context = describe(fields | {"model": model}, at=at, idempotency_key=idempotency_key)
        self.emit(event, capture(context))


def _destination(
    ledger: str | os.PathLike[str] | Literal[False] | None, endpoint: str | None, api_key: str | None, timeout: float
) -> Callable[[], Destination] | None:
    if endpoint is not None:
        if ledger:
            raise ValueError("events go to one place: give ledger or endpoint, not both")
        key = None if api_key is None else check_key(api_key)
        return partial(HttpDestination, check_endpoint(endpoint), key, timeout)
    if api_key is not None:
        raise ValueError("api_key needs an endpoint; none is built in")
    if ledger is False:
        return None
    return partial(LedgerDestination, os.path.realpath(Path(ledger or default_ledger()).expanduser()))
