"""The `mirrorjax` command."""

from mirrorjax.cli._main import main

__all__ = ["main"]
