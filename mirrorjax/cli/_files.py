"""Writing the command's files, so that a failure costs neither the old file nor a whole run."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path


def check_writable(flag: str, path: Path) -> None:
    """Raises now for what would stop `write_atomically` after the run."""
    try:
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError(0, "Permission denied")
        if not _is_special(path):
            scratch = _scratch(path.resolve())
            scratch.touch()
            scratch.unlink()
    except OSError as error:
        raise ValueError(f"argument {flag}: cannot write {path}: {error.strerror}") from error


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    """Has `write` fill a file beside `path`, which then replaces it. A failure changes nothing."""
    if _is_special(path):
        write(path)
        return
    path = path.resolve()
    scratch = _scratch(path)
    try:
        if path.exists():  # First, so that a private file's new contents are never open to others.
            scratch.touch()
            shutil.copymode(path, scratch)
        write(scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _is_special(path: Path) -> bool:
    """A pipe or a device must not be replaced."""
    return path.exists() and not path.is_file()


def _scratch(path: Path) -> Path:
    return path.with_name(f".mirrorjax.{os.getpid()}{path.suffix}")
