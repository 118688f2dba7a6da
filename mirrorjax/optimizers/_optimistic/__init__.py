"""`optimistic`: mirror descent for games, which finds its rates from exact gradients."""

from mirrorjax.optimizers._optimistic._api import optimistic

__all__ = ["optimistic"]
