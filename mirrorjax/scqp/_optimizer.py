"""The function that makes a sweep's optimizer, compared by what that optimizer computes."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Hashable
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from mirrorjax._plumbing.fingerprint import contents
from mirrorjax._plumbing.tracing import Program
from mirrorjax.scqp._problem import Problem
from mirrorjax.scqp._run import take_step, uniform
from mirrorjax.sweeps.internal import not_traceable, untraceable


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """An equal one compiles nothing anew, though it is another `partial` or lambda."""

    programs: tuple[Program, Program]  # Of its start and its step.
    data: tuple[Hashable, ...]  # The digests of the arrays that they read.
    make: Callable[..., optax.GradientTransformation] = dataclasses.field(compare=False)
    arguments: tuple[str, ...]  # The traced ones, which `make` takes.

    def __call__(self, variant: dict[str, Array]) -> optax.GradientTransformation:
        return self.make(**{name: variant[name] for name in self.arguments})


def traced_optimizer(
    make: Callable[..., optax.GradientTransformation],
    numbers: dict[str, np.ndarray],
    problem: Problem,
) -> Optimizer:
    """`make`, with all these numbers traced, but for single ones that cannot be.

    Only the shapes and dtypes of `problem` are read.
    """

    def attempt(traced: Collection[str]) -> Optimizer:
        plain = {name: x.flat[0].item() for name, x in numbers.items() if name not in traced}
        return _traced(functools.partial(make, **plain), sorted(traced), problem)

    try:
        return attempt(numbers)
    except Exception as error:
        blamed = untraceable(numbers, attempt)
        if axes := [name for name in blamed if numbers[name].ndim]:
            raise not_traceable(axes, error) from error
        if not blamed:
            raise
    return attempt([name for name in numbers if name not in blamed])


def _traced(make: Callable[..., Any], names: list[str], problem: Problem) -> Optimizer:
    def start(variant: dict[str, Array], problem: Problem) -> tuple[Array, Any]:
        w = uniform(problem)
        return w, make(**variant).init(w)

    def step(variant: dict[str, Array], problem: Problem, w: Array, state: Any, g: Array) -> Any:
        return take_step(make(**variant), problem, w, state, g)

    variant = dict.fromkeys(names, jax.ShapeDtypeStruct((), problem.c.dtype))
    first, (w, state) = jax.make_jaxpr(start, return_shape=True)(variant, problem)
    later = jax.make_jaxpr(step)(variant, problem, w, state, w)
    data = tuple(map(contents, [*first.consts, *later.consts]))
    return Optimizer((Program(first, order=0), Program(later, order=0)), data, make, tuple(names))
