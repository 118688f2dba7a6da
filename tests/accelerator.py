"""Runs what a GPU would run. Without one, the program is lowered for CUDA and run on the CPU."""

import functools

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
    loops = sum(map(is_waiting_loop, found))
    # JAX 0.8 writes a choice of platform as a branch on a constant, and then one with no choice.
    cases = [op for op in found if op.name == "stablehlo.case" and len(op.regions) > 1]
    return loops, sum("stablehlo.constant" not in str(op.operands[0]) for op in cases)


def nested_waits(function, *args):
    """Lowered for CUDA, how deeply its loops whose length depends on data are nested."""
    module = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {op.name.value: op.operation for op in module.body}

    @functools.cache
    def depth_of(name):
        return depth(functions[name])

    def depth(op):
        if op.name == "func.call":
            return depth_of(op.attributes["callee"].value)
        inner = (depth(x.operation) for region in op.regions for block in region for x in block)
        return max(inner, default=0) + is_waiting_loop(op)

    return depth_of("main")


def is_waiting_loop(op):
    counting = ["stablehlo.constant", "stablehlo.compare", "stablehlo.return"]
    if op.name != "stablehlo.while":
        return False
    return [x.operation.name for x in op.regions[0].blocks[0]] != counting


def operations(operation):
    yield operation
    for region in operation.regions:
        for block in region:
            for inner in block:
                yield from operations(inner.operation)
