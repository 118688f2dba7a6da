"""Optax transformations. They are public from the top of the package."""

from mirrorjax.optimizers._adaptive import adaptive
from mirrorjax.optimizers._alias import dmd, eg, geg, mirror_step, mmd
from mirrorjax.optimizers._centering import center_gradients
from mirrorjax.optimizers._dual_averaging import dual_averaging
from mirrorjax.optimizers._method import MirrorState
from mirrorjax.optimizers._optimistic import optimistic
from mirrorjax.optimizers._spectral import spectral

__all__ = [
    "MirrorState",
    "adaptive",
    "center_gradients",
    "dmd",
    "dual_averaging",
    "eg",
    "geg",
    "mirror_step",
    "mmd",
    "optimistic",
    "spectral",
]
