"""Where a user's ledger and spool are kept unless they say otherwise."""

import os
from pathlib import Path


def _data_folder() -> Path:
    import platformdirs

    return platformdirs.user_data_path("tokenweir", appauthor=False)


def default_spool() -> Path:
    return _data_folder() / "spool"


def default_ledger() -> str:
    return os.environ.get("TOKENWEIR_LEDGER") or str(_data_folder() / "ledger.sqlite3")
