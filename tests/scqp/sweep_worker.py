"""Prints two sweeps' results as JSON. With a rank as its argument, it is one of two hosts."""

import json
import sys

import jax

import mirrorjax as mj

jax.config.update("jax_enable_x64", True)
if sys.argv[1:]:
    address = "127.0.0.1:23456"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(sys.argv[1]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
# 21 runs: a multiple of no device count, and too many for one chunk in this budget.
result = mj.scqp.sweep(
    mj.dmd,
    jax.random.key(0),
    50,
    300,
    instances=7,
    tol=0.01,
    memory=40_000,
    learning_rate=1.0,
    q=[0.1, 0.5, 0.9],
    snr_db=60,
)
grid = {"factor": {"once": 1, "twice": 2}, "x": range(11)}
for _ in range(2):  # The second call reads what the first has stored.
    squares = mj.sweep(lambda factor, x: factor * x**2, grid, store="squares.zarr")
arrays = result.steps, result.fw_gap, squares.value.values
# In one write, since both hosts share the pipe.
sys.stdout.write(json.dumps([jax.device_count(), *(x.tolist() for x in arrays)]) + "\n")
