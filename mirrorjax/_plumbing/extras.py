"""Imports of optional dependencies."""

import importlib
from typing import Any


def import_extra(module: str, *, extra: str, feature: str) -> Any:
    """Imports `module`, or says which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{feature} needs {package}. Run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of mirrorjax.'
        ) from error
