"""What the other packages of mirrorjax use of this one. It may change in any release."""

from mirrorjax.geometry._step import Projection, Setup, grown, translate_with_fallback
