"""The one reduction that serves a GPU, and where it may not be used."""

import jax
import jax.export
import numpy as np
import pytest
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model
from factorqp_jax.solver.xla.fused import FusedMatrix
from factorqp_jax.solver.xla.matrix import Layout
from factorqp_jax.solver.xla.platforms import PLATFORMS
from tests.helpers import plain_problem

SHAPES = (256, 400, 3), (256, 3), (256, 400)


def weights(*arrays):
    return fq.min_variance(as_model(arrays)).weights


def for_cuda(function, sharding=None):
    given = (jax.ShapeDtypeStruct(s, np.float32, sharding=sharding) for s in SHAPES)
    return jax.jit(function).trace(*given).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("dense", [False, True])
def test_sums_against_numpy(dense):
    rng = np.random.default_rng(0)
    loadings, rows, root = (rng.normal(size=shape) for shape in ((37, 3), (4, 37), (3, 3)))
    x, w, prices = rng.normal(size=37), rng.random(37), rng.normal(size=8)
    root = root if dense else np.diag(np.abs(root[0]))
    # The last row is a cap, which the matrix leaves out.
    problem = plain_problem(37, 3)[0]._replace(
        loadings=loadings, rows=(rows[:1], rows[1:]), row_lower=np.zeros(5)
    )
    layout = Layout(PLATFORMS["cuda"], 1, FusedMatrix, 1, 0, None)

    @jax.jit
    def products(root, x):
        matrix = FusedMatrix.of(problem, root, layout)
        return matrix.sums(problem, None, x, w), matrix.spread(prices), matrix.totals(x[None])

    sums, scores, totals = products(root if dense else np.diag(root), x)
    whole = np.vstack([loadings.T, rows])
    assert_allclose(sums.gram, whole * w @ whole.T, rtol=1e-12)
    assert_allclose([sums.totals, totals[0]], [whole @ x] * 2, rtol=1e-12)
    assert_allclose(sums.gross, [0, 0, 0, *np.abs(rows) @ np.abs(x)], rtol=1e-12)
    vols = np.sqrt(np.diag(root @ root.T))
    assert_allclose(sums.risk, np.abs(x) @ np.abs(loadings) @ vols, rtol=1e-12)
    assert_allclose(scores, prices[:7] @ whole, rtol=1e-12)


def test_it_replaces_the_working_set():
    text = for_cuda(weights)
    assert "LayoutConstraint" in text
    assert "top_k" not in text


def test_it_is_not_exported():
    given = (jax.ShapeDtypeStruct(s, np.float32) for s in SHAPES)
    exported = jax.export.export(jax.jit(weights), platforms=["cuda"])(*given)
    assert "LayoutConstraint" not in exported.mlir_module()


@pytest.mark.parametrize("manual", [(), ("a",), ("a", "b")])
def test_it_is_not_partitioned(manual):
    """The compiler would gather all the terms of the reduction on every device."""
    mesh = AbstractMesh((2, 2), ("a", "b"), axis_types=(AxisType.Auto,) * 2)
    function, spec = weights, PartitionSpec(manual)
    if manual:
        function = jax.shard_map(
            weights, mesh=mesh, in_specs=spec, out_specs=spec, axis_names=set(manual)
        )
    text = for_cuda(function, NamedSharding(mesh, PartitionSpec(("a", "b"))))
    assert ("LayoutConstraint" in text) == (len(manual) == 2)
