"""Links composed from other links."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mirrorjax._plumbing.checks import nan_unless
from mirrorjax.links._base import Link
from mirrorjax.links._limits import unbounded


class Chain(Link):
    """The logarithm with generator χ = G₁ ∘ G₂⁻¹ ∘ G₃ ∘ G₄⁻¹ ∘ ….

    A link with a floor in the last slot, such as `Tsallis` with q < 1, cannot invert every ln w.
    Such a chain serves DMD but not GEG.

    Args:
        *links: An even number of links. The second, fourth and so on are inverted.

    Examples:
        >>> link = links.Chain(links.Natural(), links.Kaniadakis(0.5))  # asinh(κ ln w) / κ
        >>> print(link.forward(0.1), jnp.arcsinh(0.5 * jnp.log(0.1)) / 0.5)
        -1.96882 -1.96882
    """

    links: tuple[Link, ...]

    def __init__(self, *links: Link) -> None:
        if not all(isinstance(link, Link) for link in links):
            raise TypeError(f"Chain takes links, as in Chain(g1, g2), got {links!r}.")
        if not links or len(links) % 2:
            raise ValueError(
                f"Chain needs an even number of links, got {len(links)}. Natural() fills a slot."
            )
        vars(self)["links"] = links

    def _stages(self, t: Array) -> list[Array]:
        """The value of t before each link is applied, innermost first, and then χ(t)."""
        stages = [t]
        for slot, link in enumerate(reversed(self.links)):
            stages.append(link.G(stages[-1]) if slot % 2 else link._locate(stages[-1]))
        return stages

    def G(self, t: Array) -> Array:
        return self._stages(t)[-1]

    def G_inverse(self, y: Array) -> Array:
        return self._search(y, jnp.zeros((), y.dtype))

    def _search(self, y: Array, near: Array) -> Array:
        starts = reversed(self._stages(near)[:-1])
        for slot, (link, start) in enumerate(zip(self.links, starts, strict=True)):
            y = link.G(y) if slot % 2 else link._locate(y, start)
        return y

    def _slope(self, t: Array) -> Array:
        stages, slope = self._stages(t), jnp.ones_like(t)
        for slot, link in enumerate(reversed(self.links)):
            if slot % 2:
                slope *= link._slope(stages[slot])
            else:  # Beyond the range of an inverted link, the chain has no slope.
                slope /= nan_unless(jnp.isfinite(stages[slot + 1]), link._slope(stages[slot + 1]))
        return slope

    def _range(self, dtype: Any) -> tuple[Array, Array]:
        def through(side: int, t: Array) -> Array:
            for slot, link in enumerate(reversed(self.links)):
                # Infinity itself would poison derivatives, so a limit comes from the link's range.
                end, inside = jnp.isinf(t), jnp.where(jnp.isinf(t), 0, t)
                if slot % 2:
                    t = jnp.where(end, link._range(dtype)[side], link.G(inside))
                elif slot:
                    t = jnp.where(end, t, link._locate(inside))
            return t

        floor, ceiling = (through(side, t) for side, t in enumerate(unbounded(dtype)))
        return floor, ceiling

    def _closed_form(self) -> bool:
        return all(link._closed_form() for link in self.links)

    def _increases(self) -> Any:
        floor, _ = self.links[-1]._astype(float)._range(float)
        return (floor == -jnp.inf) & super()._increases()
