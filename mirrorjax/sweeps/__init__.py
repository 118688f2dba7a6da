"""Grids, chunks, devices, hosts and stores, for any function."""

from mirrorjax.sweeps._api import sweep

__all__ = ["sweep"]
