"""`spectral`: mirror descent that finds its rate, and its geometry, from exact gradients."""

from mirrorjax.optimizers._spectral._api import spectral

__all__ = ["spectral"]
