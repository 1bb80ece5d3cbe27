"""Batching, compilation, lowering and sharding."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, market
from benchmarks.reference import optimality_error
from factorqp_jax.solver.xla.platforms import PLATFORMS
from tests.helpers import python, slow_on_jax


@pytest.mark.core
def test_broadcasting_equals_nested_vmap_and_scan(options, monkeypatch):
    monkeypatch.setitem(
        PLATFORMS, "cpu", PLATFORMS["cpu"]._replace(cache_bytes=20_000)
    )  # several chunks, the last overlapping
    loadings, v, d = market(0, (3, 1), 20, 2)[0], *market(1, (5,), 20, 2)[1:]

    def weights(loadings, v, d):
        return fq.min_variance(
            fq.FactorModel(loadings, factor_var=v, specific_var=d), options=options
        ).weights

    x = weights(loadings, v, d)
    assert x.shape == (3, 5, 20)
    assert optimality_error(loadings, v, d, x).max() < 1e-12
    inner = jax.vmap(weights, (None, 1, 1))
    assert_allclose(jax.lax.map(lambda b: inner(b[0], v.T, d.T), loadings), x, atol=1e-14)


@pytest.mark.core
def test_new_values_do_not_recompile(compilations):
    def solve(seed, upper, cost, tol):
        loadings, v, d = market(seed, (), 13, 2)
        trading, limits = fq.Trading(d / d.sum(), cost), fq.Constraints(upper=upper)
        fq.mean_variance(
            as_model((loadings, v, d)),
            d,
            seed + 1,
            constraints=limits,
            trading=trading,
            options=fq.Options(tol=tol),
        )

    solve(0, np.inf, 0.0, 1e-9)
    assert compilations
    compilations.clear()
    solve(1, 1, 0.01, 1e-8)
    solve(2, np.float64(0.3), 0, 1e-7)
    assert not compilations


def test_shared_loadings_are_not_copied(options):
    count, p, q = 2000, 500, 20
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in ((p, q), (count, q), (count, p))]

    def variance(loadings, v, d):
        return fq.min_variance(
            fq.FactorModel(loadings, factor_var=v, specific_var=d), options=options
        ).variance

    def total(*arrays):
        return jax.vmap(variance, (None, 0, 0))(*arrays).sum()

    usage = jax.jit(jax.grad(total, (0, 1, 2))).lower(*shapes).compile().memory_analysis()
    assert usage.temp_size_in_bytes < count * p * q * 8 / 2


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowering_for_accelerators(platform):
    loadings, v, d = (a.astype(np.float32) for a in market(0, (64,), 301, 4, shared=True))

    def loss(loadings, v, d):
        model = fq.FactorModel(
            loadings, factor_cov=v[:, None] * np.eye(4, dtype=np.float32)[None], specific_var=d
        )
        limits = fq.Constraints(rows=loadings.T, row_upper=1.0)
        return fq.mean_variance(model, d, constraints=limits).variance.sum()

    text = jax.export.export(jax.jit(jax.value_and_grad(loss, (0, 1, 2))), platforms=[platform])(
        loadings, v, d
    ).mlir_module()
    assert set(re.findall(r"custom_call @(\w+)", text)) <= {"cusolver_potrf_ffi", "mhlo"}
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert products
    assert all("HIGHEST, HIGHEST" in line for line in products)
    assert not re.search(
        r"301x301|64x301x[3-9]x|64x[4589]x301x", text
    )  # nothing p×p, and no M for each scenario; 7 is the number of step lengths
    assert re.search(
        r"dot_general.*\(tensor<64x301xf32>, tensor<301x45xf32>\)", text
    )  # all Gram matrices at once


def test_native_raises_where_it_cannot_serve():
    model = as_model(market(0, (), 5, 2))
    solve = jax.jit(lambda m: fq.min_variance(m, options=fq.Options(backend="native")).weights)
    with pytest.raises(RuntimeError, match="cannot serve"):
        jax.export.export(solve, platforms=["cuda"])(model)


def test_strict_promotion_and_disabled_jit():
    model = as_model(market(0, (), 6, 2), np.float32)
    trading = fq.Trading(np.ones(6, np.float32) / 6, 0.01, max_turnover=1.0)
    with jax.numpy_dtype_promotion("strict"):
        jax.jit(
            lambda m: fq.min_variance(m, trading=trading, options=fq.Options(backend="jax"))
        ).lower(model)
    with jax.disable_jit():
        eager = fq.min_variance(model).weights
    assert_allclose(eager, fq.min_variance(model).weights, atol=1e-6)
    assert eager.dtype == jnp.float32


def test_without_the_kernel_or_pandas():
    code = """
import sys
sys.modules["pandas"] = None
import jax
before = dict(jax.config.values)
import factorqp_jax as fq
assert before.items() <= jax.config.values.items()
print(fq.engine_info())
model = fq.FactorModel([[1], [1]], factor_var=[1], specific_var=[1, 3])
solution = fq.min_variance(model).check()
print(solution.weights.dtype, round(float(solution.weights[0]), 5))
planned = fq.plan(model, [[0, 0]] * 2, trading=fq.Trading([0.75, 0.25], quadratic_cost=1))
print(round(float(planned.check().weights[-1, 0]), 4))
"""
    expected = "jax (FACTORQP_KERNEL=none turns the kernel off)\nfloat32 0.75\n0.75\n"
    assert python(code, FACTORQP_KERNEL="none") == expected


def test_the_baseline_build(needs_kernel):
    code = """
import jax, numpy as np, factorqp_jax as fq
from benchmarks import families, reference
jax.config.update("jax_enable_x64", True)
for q in (1, 6, 33):
    arrays = families.market(0, (4,), 1001, q)
    arrays[0][:, :, 3:] *= np.arange(1001)[:, None] % 30 == np.arange(q)[3:] - 3
    for dtype, slack in (("float64", 1e-11), ("float32", 1e-3)):
        x = fq.min_variance(families.as_model(arrays, dtype)).check().weights
        assert reference.optimality_error(*arrays, x).max() < slack
print(fq.engine_info())
"""
    assert "baseline" in python(code, FACTORQP_KERNEL="baseline")


@pytest.mark.core
@slow_on_jax
def test_sharding(backend):
    code = """
import sys, jax, numpy as np, factorqp_jax as fq
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from benchmarks import families, reference
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
loadings, v, d = families.market(0, (8,), 120, 50, shared=True)

def solve(v, d):
    model = fq.FactorModel(loadings, factor_var=v, specific_var=d)
    return fq.min_variance(model, options=fq.Options(backend=sys.argv[1])).weights

for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("s",), axis_types=(kind,))
    placed = jax.device_put((v, d), NamedSharding(mesh, P("s")))
    with jax.set_mesh(mesh):
        assert reference.optimality_error(loadings, v, d, solve(*placed)).max() < 1e-11
mapped = jax.shard_map(solve, mesh=mesh, in_specs=P("s"), out_specs=P("s"))
x, pull = jax.jit(lambda *a: (lambda x, back: (x, back(x)))(*jax.vjp(mapped, *a)))(*placed)
assert reference.optimality_error(loadings, v, d, x).max() < 1e-11
# Scaling Q leaves the weights as they are.
by_v, by_d = map(np.asarray, pull)
assert abs((by_v * v).sum() + (by_d * d).sum()) < 1e-10 < abs(by_d).max()
"""
    python(code, backend)
