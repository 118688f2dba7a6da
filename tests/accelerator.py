"""Runs what a GPU would run. Without one, the program is lowered for CUDA and run on the CPU."""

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


def waits(function, *args):
    """Lowered for CUDA, its loops whose length depends on data, and its branches that do."""
    module = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).compiler_ir()
    found = list(operations(module.operation))
    counting = ["stablehlo.constant", "stablehlo.compare", "stablehlo.return"]
    tests = [op.regions[0].blocks[0] for op in found if op.name == "stablehlo.while"]
    loops = sum([op.operation.name for op in test] != counting for test in tests)
    # JAX 0.8 writes a choice of platform as a branch on a constant, and then one with no choice.
    cases = [op for op in found if op.name == "stablehlo.case" and len(op.regions) > 1]
    return loops, sum("stablehlo.constant" not in str(op.operands[0]) for op in cases)


def operations(operation):
    yield operation
    for region in operation.regions:
        for block in region:
            for inner in block:
                yield from operations(inner.operation)
