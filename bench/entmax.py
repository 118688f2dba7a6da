"""`mj.nn.entmax` in float32, at the shapes of attention and of a vocabulary; and the exact step."""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np

import mirrorjax as mj
from bench.helpers.timing import duration, first_times, race, run_sections, with_leads

SHAPES = {"attention": (8, 8, 256, 256), "vocabulary": (256, 32_000)}
BISECTIONS = 25


@jax.custom_vjp
def bisected(z, q):
    """Entmax for 0 ≤ q < 1 as it is usually written, with its gradient in closed form."""
    a = 1 - q
    z = a * (z - z.max(-1, keepdims=True))

    def weights(level):
        return jnp.maximum(z - level, 0) ** (1 / a)

    def halve(_, bracket):
        low, width = bracket
        middle = low + width / 2
        return jnp.where(weights(middle).sum(-1, keepdims=True) >= 1, middle, low), width / 2

    start = jnp.full_like(z[..., :1], -1), 1 - z.shape[-1] ** -a
    w = weights(jax.lax.fori_loop(0, BISECTIONS, halve, start)[0])
    return w / w.sum(-1, keepdims=True)


def _pull_back(saved, cotangent):
    w, q = saved
    s = jnp.where(w > 0, w**q, 0)
    mean = (s * cotangent).sum(-1, keepdims=True) / s.sum(-1, keepdims=True)
    return s * (cotangent - mean), None


bisected.defvjp(lambda z, q: (w := bisected(z, q), (w, q)), _pull_back)


def forward(layer, z, _cotangent, *args):
    return layer(z, *args)


def with_gradient(layer, z, cotangent, *args):
    w, pull_back = jax.vjp(lambda z: layer(z, *args), z)
    return w, pull_back(cotangent)


def cases(quick):
    """A row's first cells, and a function from a layer and its further arguments to a call."""
    for name, shape in {"tiny": (4, 16)}.items() if quick else SHAPES.items():
        z, cotangent = jax.random.normal(jax.random.key(0), (2, *shape))
        for mode in (forward, with_gradient):

            def call(layer, *args, mode=mode, arrays=(z, cotangent)):
                return functools.partial(jax.jit(functools.partial(mode, layer)), *arrays, *args)

            yield {"logits": name, "pass": mode.__name__.replace("_", " ")}, call


def softmax(quick):
    """Each time, and how many times softmax's it is."""
    for row, call in cases(quick):
        calls = {"softmax": call(jax.nn.softmax)}
        calls |= {f"q = {q}": call(functools.partial(mj.nn.entmax, q=q)) for q in (0, 0.5)}
        capped = functools.partial(mj.nn.entmax, q=1, domain=mj.Simplex(upper=0.1))
        calls["q = 1, capped"] = call(capped)
        compiling = max(first_times(calls).values())
        times = race(calls, 0 if quick else 5)
        cells = {k: f"{duration(t)}, {t / times['softmax']:.1f}×" for k, t in times.items()}
        cells["softmax"] = duration(times["softmax"])
        yield row | cells | {"slowest first call": duration(compiling)}


def bisection(quick):
    """A traced q of ¼, beside 25 bisections."""
    for row, call in cases(quick):
        calls = {"mirrorjax": call(mj.nn.entmax, 0.25), "bisection": call(bisected, 0.25)}
        first = first_times(calls)["mirrorjax"]
        for ours, theirs in zip(*(jax.tree.leaves(f()) for f in calls.values()), strict=True):
            np.testing.assert_allclose(np.mean(abs(ours - theirs)), 0, atol=1e-6)
        times = race(calls, 0 if quick else 5)
        lead = f"{times['bisection'] / times['mirrorjax']:.1f}×"
        cells = {name: duration(t) for name, t in times.items()}
        yield row | cells | {"lead": lead, "first call": duration(first)}


def in_pytorch(layer, z, cotangent, gradient):
    import torch

    on_gpu = jax.default_backend() == "gpu"
    z, cotangent = (
        torch.tensor(np.array(x), device="cuda" if on_gpu else "cpu") for x in (z, cotangent)
    )
    z.requires_grad_(gradient)

    def call():
        w = layer(z)
        if gradient:
            torch.autograd.grad(w, z, cotangent)
        if on_gpu:
            torch.cuda.synchronize()
        return w

    return call


def pytorch_layers():
    """Those that are installed. With k, `entmax15` sorts only as much as it turns out to need."""
    layers = {}
    if importlib.util.find_spec("entmax"):
        import entmax

        layers["entmax15"] = entmax.entmax15
        layers["entmax15, k = 64"] = functools.partial(entmax.entmax15, k=64)
        layers["entmax_bisect"] = functools.partial(entmax.entmax_bisect, n_iter=BISECTIONS)
    if importlib.util.find_spec("adasplash") and jax.default_backend() == "gpu":
        import adasplash

        layers["adasplash"] = adasplash.triton_entmax15
    return layers


def pytorch(quick):
    """q = ½, beside the packages `entmax` and, on a GPU, `adasplash`, if they are installed."""
    for row, call in cases(quick):
        ours, gradient = call(mj.nn.entmax), row["pass"] != "forward"
        theirs = {k: in_pytorch(f, *ours.args, gradient) for k, f in pytorch_layers().items()}
        expected = jax.tree.leaves(ours())[0]
        for rival in theirs.values():
            np.testing.assert_allclose(rival().detach().cpu(), expected, atol=1e-3)
        yield row | with_leads(race({"mirrorjax": ours} | theirs, 0 if quick else 5))


def exact_step(quick):
    """A step of `geg` for each of 256 values of q at n = 100: exact, beside rescaled."""
    rng, qs = np.random.default_rng(0), jnp.linspace(0.01, 0.99, 4 if quick else 256)
    w = jnp.asarray(rng.dirichlet(np.ones(100), len(qs)))
    state = jax.vmap(mj.eg(1.0).init)(w)

    def step(projection, q, g, state, w):
        return mj.geg(1.0, q, projection=projection).update(g, state, w)

    steps = {p: jax.jit(jax.vmap(functools.partial(step, p))) for p in ("rescale", "bregman")}
    for size in (0.01, 0.1, 1):
        g = jnp.asarray(rng.normal(0, size, w.shape))
        calls = {p: functools.partial(f, qs, g, state, w) for p, f in steps.items()}
        times = race(calls, 0 if quick else 3)
        cells = {name: duration(t) for name, t in times.items()}
        yield {"gradient": size} | cells | {"ratio": f"{times['bregman'] / times['rescale']:.1f}×"}


if __name__ == "__main__":
    run_sections(__doc__, [softmax, bisection, pytorch, exact_step])
