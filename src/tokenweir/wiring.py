"""`Telemetry`: the one place where the recorder meets its destinations."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from tokenweir.accounting.delivery import LedgerDestination
from tokenweir.telemetry.context import Context, as_text
from tokenweir.telemetry.recorder import Recorder, Sink
from tokenweir.telemetry.settings import DropPolicy, Durability, Settings


def data_folder() -> Path:
    import platformdirs

    return platformdirs.user_data_path("tokenweir", appauthor=False)


def default_ledger() -> str:
    return str(data_folder() / "ledger.sqlite3")


class Telemetry(Recorder):
    """Spools usage events and delivers them in the background, by default to the user's local ledger.

    The options are described in docs/telemetry.md. A bad one raises `ValueError` here; after that,
    nothing that goes wrong with a disk or a destination is raised into the application.
    """

    def __init__(
        self,
        *,
        ledger: str | os.PathLike[str] | None = None,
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
        timeout_seconds: float = 1.5,
        flush_interval_seconds: float = 5.0,
        enabled: bool = True,
    ) -> None:
        settings = Settings(
            spool_dir=data_folder() / "spool" if spool_dir is None else Path(spool_dir).expanduser().absolute(),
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
        path = os.path.realpath(Path(default_ledger() if ledger is None else ledger).expanduser())
        super().__init__(partial(LedgerDestination, path), settings, sinks)
