"""What a release promises: its names, its signatures and the files that users stored with it.

Add to the files in tests/stored; never change or remove what is in them.
"""

import dataclasses
import enum
import inspect
import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pytest
from numpy.testing import assert_allclose

import mirrorjax as mj
from mirrorjax.cli import main
from mirrorjax.cli._arguments import make_parser

STORED = Path(__file__).parents[1] / "stored"


def public_objects():
    for module in (mj, mj.links, mj.geometry, mj.nn, mj.scqp):
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value):
                yield f"{module.__name__}.{name}", value
            if inspect.isclass(value):
                for member, x in vars(value).items():
                    inherited = value is not mj.links.Link and hasattr(mj.links.Link, member)
                    if (
                        member[0] != "_"
                        and not inherited
                        and (inspect.isfunction(x) or isinstance(x, property))
                    ):
                        yield f"{module.__name__}.{name}.{member}", x


def describe(value):
    if isinstance(value, property):
        return ""
    if isinstance(value, enum.EnumMeta):
        return ": " + ", ".join(f"{member.name}={member.value}" for member in value)
    if value is mj.scqp.Problem:  # Only `planted` and `quadratic` make one.
        return ": " + ", ".join(f.name for f in dataclasses.fields(value) if f.name[0] != "_")
    is_link = inspect.isclass(value) and issubclass(value, mj.links.Link)
    if value is mj.links.Link:
        return ""
    signature = inspect.signature(value.__init__ if is_link else value)
    parameters = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def current_api():
    return [name + describe(value) for name, value in public_objects()]


def test_public_names_and_signatures():
    assert current_api() == (STORED / "api_0.4.txt").read_text().splitlines()


@pytest.mark.parametrize("release", ["api.txt", "api_0.2.txt", "api_0.3.txt"])
def test_released_signatures_only_gain_optional_arguments(release):
    current, argument, member = current_api(), r"\*|\w+=(None|\(-1,\)|\(\))", r"[A-Z_]+=\d+"
    for line in (STORED / release).read_text().splitlines():
        line = line.replace("memory=2147483648", "memory=None")  # None is that much on a CPU.
        named, rest = re.fullmatch(r"(.*?)(, \*\*\w+)?\)?", line).groups("")
        extended = re.escape(named) + rf"(, ({argument}|{member}))*{re.escape(rest)}\)?"
        assert any(re.fullmatch(extended, now) for now in current), line


@pytest.mark.parametrize(("name", "value"), list(public_objects()))
def test_every_public_name_has_an_example(name, value):
    assert ">>>" in inspect.getdoc(value), name


def test_flags():
    line = (
        "benchmark --size 9 --sparsity 2 --condition 3 --margin 0.1 --snr -5 --instances 2 "
        "--steps 4 --tol 0.5 --seed 7 --dtype float64 --methods eg mmd --rate 1 2 --q 0.5 "
        "--memory 1 --json out.json --plot"
    )
    flags = make_parser().parse_args(line.split())
    assert (flags.snr, flags.methods, flags.rate) == (-5, ["eg", "mmd"], [1, 2])
    short = make_parser().parse_args(["benchmark", "-n", "9", "-k", "2", "-q", "0.5"])
    assert (short.size, short.sparsity, short.q) == (9, 2, [0.5])


def optimizers():
    rate = optax.linear_schedule(0.5, 0.1, 10)
    named = {name: getattr(mj, name)(rate) for name in ("eg", "geg", "dmd", "mmd")}
    step = mj.mirror_step(mj.links.Kaniadakis(0.5))
    return named | {"chain": optax.chain(mj.center_gradients(), optax.sgd(0.3), step)}


def later_optimizers():
    """Those of checkpoint_v1_more.json."""
    injected = optax.inject_hyperparams(mj.dmd)(0.5, q=optax.linear_schedule(0.5, 0.1, 10))
    return {"injected": injected, "spectral": mj.spectral(), "adaptive": mj.adaptive()}


def five_steps(optimizer, params, state):
    for _ in range(5):
        updates, state = optimizer.update(
            {"w": params["w"] - jnp.array([0.6, 0.4, 0])}, state, params
        )
        params = optax.apply_updates(params, updates)
    return params, state


def restored(leaves, optimizer, params):
    """Params and state from `init`'s template. Leaves are stored by path, as Orbax and Flax do."""

    def restore(path, like):
        leaf = leaves.pop(jax.tree_util.keystr(path))
        value = jnp.asarray(leaf["value"], leaf["dtype"])
        assert (value.dtype, value.shape) == (like.dtype, like.shape)
        return value

    found = jax.tree.map_with_path(restore, (params, optimizer.init(params)))
    assert not leaves
    return found


@pytest.mark.usefixtures("default_jax")
@pytest.mark.parametrize("name", optimizers() | later_optimizers())
def test_stored_checkpoint_resumes(name):
    file = "checkpoint_v1.json" if name in optimizers() else "checkpoint_v1_more.json"
    stored = json.loads((STORED / file).read_text())[name]
    optimizer = (optimizers() | later_optimizers())[name]
    start = restored(stored["step 5"], optimizer, {"w": jnp.full(3, 1 / 3)})
    found = five_steps(optimizer, *start)[0]["w"]
    if name == "adaptive":  # The release that stored it started faster.
        assert start[0]["w"][0] < found[0] < stored["step 10"][0]
    else:
        assert_allclose(found, stored["step 10"], rtol=1e-5, atol=1e-7)


@pytest.mark.usefixtures("default_jax")
@pytest.mark.parametrize(
    ("name", "optimizer"),
    [
        ("spectral", mj.spectral()),
        pytest.param("spectral at q = 1/2", mj.spectral(0.5), marks=pytest.mark.slow),
        ("adaptive", mj.adaptive()),
    ],
)
def test_stored_state_of_several_simplices_goes_on_to_the_optimum(name, optimizer):
    leaves = json.loads((STORED / "checkpoint_v1_rows.json").read_text())[name]
    target = jnp.array([[0.6, 0.4, 0], [0.1, 0.2, 0.7]])

    def step(_, carry):
        params, state = carry
        grads = {"w": jnp.array([1.0, 3, 9]) * (params["w"] - target)}
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    start = restored(leaves, optimizer, {"w": jnp.full((2, 3), 1 / 3)})
    assert_allclose(jax.lax.fori_loop(0, 1000, step, start)[0]["w"], target, atol=2e-3)


@pytest.mark.usefixtures("default_jax", "exact_gradients")
def test_stored_game_resumes():
    stored = json.loads((STORED / "checkpoint_v1_game.json").read_text())
    optimizer, A = mj.optimistic(), jnp.array([[3.0, 0, 1], [0, 1, 0]])

    def step(_, carry):
        (x, y), state = carry
        updates, state = optimizer.update((A @ y, -x @ A), state, (x, y))
        return optax.apply_updates((x, y), updates), state

    start = restored(stored["step 10"], optimizer, (jnp.full(2, 1 / 2), jnp.full(3, 1 / 3)))
    found = jax.lax.fori_loop(0, 5, step, start)[0]
    assert_allclose(jnp.concatenate(found), stored["step 15"], atol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("default_jax")
@pytest.mark.parametrize("rate", [0.5, None])
def test_stored_dual_averaging_resumes(rate):
    stored = json.loads((STORED / "checkpoint_v1_dual_averaging.json").read_text())[str(rate)]
    optimizer = mj.dual_averaging(rate)
    start = restored(stored["step 5"], optimizer, {"w": jnp.full(3, 1 / 3)})
    assert_allclose(five_steps(optimizer, *start)[0]["w"], stored["step 10"], rtol=1e-5)


def test_stored_result_file_with_links_and_levels_of_noise_opens(capsys):
    assert main(["report", str(STORED / "results_v2.json")]) == 0
    rows = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "DMD Kaniadakis(0.4) 1 40 2/2 1 +/- 0 1.0e-02 2.2e-02 0.333" in rows


def test_stored_result_file_opens(tmp_path, capsys):
    assert main(["report", str(STORED / "results_v1.json"), "--plot", str(tmp_path / "a.svg")]) == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("DMD"))
    assert " ".join(row.split()) == "DMD 0.25 1 2/3 5 +/- 1 2.4e-03 5.8e-03 0.778"
    assert "DMD, q = 0.25" in (tmp_path / "a.svg").read_text()
