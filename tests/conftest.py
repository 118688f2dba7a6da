import contextlib
import os
from pathlib import Path

# The workers already fill the cores, and threads that wait by spinning would slow them tenfold.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Nearly all of the suite's time is compilation, and this saves over a third of it.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
# The workers share one GPU, of which each would otherwise take three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import numpy as np
import pytest

from bench.helpers import datasets

MAPS = Path("/proc/self/maps")

# With float64 on and promotion strict, a float32 computation that widens anywhere fails.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="fail unless JAX runs on a GPU")


def pytest_configure(config):
    if config.getoption("gpu") and jax.default_backend() != "gpu":
        raise pytest.UsageError('JAX finds no GPU. Install it with: pip install "jax[cuda13]"')


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("This test is about the CPU.")


@pytest.fixture
def memory_maps():
    """A function that counts this process's memory maps, which every compiled program adds to."""
    if not MAPS.exists():
        pytest.skip("Only Linux lists memory maps.")
    return count_maps


def count_maps():
    return MAPS.read_bytes().count(b"\n")


@pytest.fixture(autouse=True)
def room_to_compile():
    """The suite compiles more than one process can hold: XLA aborts at 65,530 memory maps."""
    if MAPS.exists() and count_maps() > 30_000:
        jax.clear_caches()


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture
def data():
    if not datasets.available():
        pytest.skip(datasets.MISSING)
    return datasets


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def loose_promotion():
    """For tests that run parts of optax which mix dtypes."""
    with jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def exact_gradients():
    """For tests whose own gradients hold products, which a GPU would round to TF32."""
    with jax.default_matmul_precision("highest"):
        yield


@pytest.fixture
def default_jax(loose_promotion):
    """JAX as a new user has it."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def compilations():
    """A context manager that yields a list with an entry for each compilation inside it."""
    open_lists = []

    def listen(event, _seconds, **details):
        if event.endswith("backend_compile_duration"):
            for seen in open_lists:
                seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)

    @contextlib.contextmanager
    def count():
        open_lists.append([])
        try:
            yield open_lists[-1]
        finally:
            open_lists.pop()

    return count
