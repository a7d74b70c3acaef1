"""Imports of optional dependencies."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or raise an `ImportError` that names the extra which brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"this needs {module}, which comes with tokenweir's {extra!r} extra: "
            f'run pip install ".[{extra}]" in the tokenweir checkout'
        ) from error
