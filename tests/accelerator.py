"""Runs what a GPU would run. Without one, the program is lowered for CUDA and run on the CPU."""

import re

import jax
import pytest
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo

# XLA's versions of these for a CPU lose float32's subnormals, whatever its options say.
FLUSHING = {
    jax.lax.exp_p: stablehlo.exponential,
    jax.lax.log_p: stablehlo.log,
    jax.lax.log1p_p: stablehlo.log_plus_one,
    jax.lax.expm1_p: stablehlo.exponential_minus_one,
}


def in_float64(primitive):
    def rule(_context, x, **_options):
        wide = ir.RankedTensorType.get(ir.RankedTensorType(x.type).shape, ir.F64Type.get())
        return [stablehlo.convert(x.type, FLUSHING[primitive](stablehlo.convert(wide, x)))]

    return primitive, rule


def as_on_gpu(function, *args):
    """`function(*args)` by the forms that accelerators take, with subnormal numbers kept."""
    if jax.default_backend() != "cpu":
        return jax.device_get(jax.jit(function)(*args))
    leaves, structure = jax.tree.flatten(args)
    results = []

    def flat(*leaves):
        outputs, tree = jax.tree.flatten(function(*structure.unflatten(leaves)))
        results.append(tree)
        return outputs

    exported = jax.export.export(
        jax.jit(flat),
        platforms=["cuda"],
        disabled_checks=[jax.export.DisabledSafetyCheck.platform()],
        _override_lowering_rules=tuple(map(in_float64, FLUSHING)),
    )(*leaves)
    try:
        compiled = jax.jit(exported.call).lower(*leaves).compile({"xla_cpu_ftz": False})
    except jax.errors.JaxRuntimeError as error:
        if "xla_cpu_ftz" not in str(error):
            raise
        pytest.skip("This version of XLA cannot keep subnormal numbers on a CPU.")
    return results[0].unflatten(jax.device_get(compiled(*leaves)))


def lowered(function, *args, platform="cuda"):
    return jax.jit(function).trace(*args).lower(lowering_platforms=(platform,)).as_text()


def waits(text):
    """The loops of a lowered program whose length depends on data, and its branches that do."""
    tests = re.findall(r"cond \{\n(.*?)\n *\} do", text, re.DOTALL)
    assert len(tests) == text.count("stablehlo.while")
    counting = ["constant", "compare", "return"]
    loops = sum(re.findall(r"stablehlo\.(\w+)", test) != counting for test in tests)
    # A choice of platform is a branch on a constant.
    return loops, len(re.findall(r'stablehlo\.case"\(%(?!c)', text))
