"""Links as layers: entmax in place of softmax, and its loss in place of cross-entropy."""

from mirrorjax.nn._api import entmax, entmax_loss

__all__ = ["entmax", "entmax_loss"]
