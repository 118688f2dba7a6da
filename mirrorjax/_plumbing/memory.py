"""Refusing at once what would only fail, or fill the machine, later."""

import math
import os


def host_memory() -> float:
    """This machine's bytes of memory, or infinity on a system that does not say."""
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def check_fits(what: str, need: float, budget: float, remedy: str) -> None:
    if not need <= budget:
        raise MemoryError(
            f"{what} about {need / 2**30:.3g} GiB, over a budget of {budget / 2**30:.3g} GiB. "
            + remedy
        )
