"""What a sweep may use: devices, their memory, and cores."""

import os
from collections.abc import Sequence

import jax

_UNREPORTED_MEMORY = 2**31  # A CPU does not say how much it has.


def checked_devices(devices: Sequence[jax.Device] | None) -> list[jax.Device]:
    devices = jax.devices() if devices is None else list(devices)
    if not local(devices):
        raise ValueError(f"devices must hold one of this host's, got {devices}. None takes all.")
    return devices


def local(devices: Sequence[jax.Device]) -> list[jax.Device]:
    return [device for device in devices if device.process_index == jax.process_index()]


def first_local(devices: Sequence[jax.Device]) -> jax.Device:
    return local(devices)[0]


def checked_memory(memory: float | None, device: jax.Device) -> float:
    """By default half of what the device has free, which leaves its libraries a workspace."""
    if memory is not None:
        if isinstance(memory, str) or not memory >= 0:
            raise ValueError(f"memory must be a number of bytes, such as 2e9, got {memory!r}.")
        return memory
    stats = device.memory_stats() or {}
    if "bytes_limit" not in stats:
        return _UNREPORTED_MEMORY
    return (stats["bytes_limit"] - stats["bytes_in_use"]) / 2


def worker_count(devices: Sequence[jax.Device]) -> int:
    """The chunks to run at once on each device.

    A chunk for each core runs twice as fast as XLA's splitting of each small kernel.
    """
    mine = local(devices)
    if len(mine) > 1 or mine[0].platform != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
