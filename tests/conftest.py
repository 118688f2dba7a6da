import contextlib

import jax
import numpy as np
import pytest

from bench import datasets

# With float64 on and promotion strict, a float32 computation that widens anywhere fails.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")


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
def default_jax(loose_promotion):
    """JAX as a new user has it."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """A context manager that yields a list with an entry for each compilation inside it."""

    @contextlib.contextmanager
    def count():
        seen = []

        def listen(event, _seconds, **details):
            if event.endswith("backend_compile_duration"):
                seen.append(details)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return count
