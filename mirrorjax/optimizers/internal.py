"""What the other packages of mirrorjax use of this one. It may change in any release."""

from mirrorjax.optimizers import _barzilai_borwein as barzilai_borwein
from mirrorjax.optimizers._optimistic import rule as optimistic_rule
