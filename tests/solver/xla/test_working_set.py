"""Lean rounds see a part of the assets. Whatever is wrong with the others must still be found."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorqp_jax as fq
from benchmarks.families import as_model, expected_returns, market, shocked
from benchmarks.reference import mandate_error, optimality_error
from factorqp_jax.solver.xla.batching import Batch

JAX, COUNT, P = fq.Options(backend="jax"), 32, 300


def test_faults_outside_the_set():
    loadings, v, d = market(0, (COUNT,), P, 2)
    loadings[:, -1, 0] = 5  # the last asset is never near to being held
    mu, rows = expected_returns(1, (COUNT, P)) / 100, np.zeros((COUNT, 1, P))
    lower, upper, rows[..., -1] = np.zeros((COUNT, P)), np.ones((COUNT, P)), 1
    low, high = np.full((COUNT, 1), -1.0), np.ones((COUNT, 1))
    invalid = [
        (loadings[..., 1], np.nan), (loadings[..., 0], np.inf), (d, -1e-9), (d, np.inf),
        (mu, -np.inf), (lower, np.nan), (upper, np.nan), (rows[:, 0], np.inf), (high, np.nan),
    ]  # fmt: skip
    for i, (array, value) in enumerate(invalid):
        array[i, -1] = value
    upper[10, -1], low[11], rows[12], low[12] = -1e-9, 2, 0, 0.5  # infeasible
    low[13], lower[14, -1], lower[15, -1], d[16, -1] = 0.25, 0.125, -1e9, 0  # unusual, but sound

    limits = dict(lower=lower, upper=upper, rows=rows, row_lower=low, row_upper=high)
    found = fq.mean_variance(
        as_model((loadings, v, d)), mu, constraints=fq.Constraints(**limits), options=JAX
    )
    wanted = np.full(COUNT, fq.Status.SOLVED)
    wanted[: len(invalid)], wanted[10:13] = fq.Status.INVALID_INPUT, fq.Status.INFEASIBLE
    assert_array_equal(found.status, wanted)
    assert_allclose(found.weights[13:15, -1], [0.25, 0.125], rtol=1e-10)
    assert found.weights[15, -1] < 0
    prices = found.multipliers
    for i in range(13, COUNT):
        arrays, own = (a[i : i + 1] for a in (loadings, v, d)), {k: a[i] for k, a in limits.items()}
        x, budget, row = (a[i : i + 1] for a in (found.weights, prices.budget, prices.rows))
        assert mandate_error(tuple(arrays), 1, mu[i], own, x, budget, row).max() < 1e-9


@pytest.fixture
def lean_only(monkeypatch):
    monkeypatch.setattr(Batch, "redo", lambda self, function, results, pending: results)


def test_a_sample_has_every_group_whose_members_take_turns(lean_only):
    groups = fq.group_rows(np.arange(640) % 8)
    limits = fq.Constraints(rows=groups, row_lower=0.1, row_upper=0.15)
    model = as_model(market(0, (33,), 640, 2))
    assert fq.min_variance(model, constraints=limits, options=JAX).solved.mean() > 0.8


@pytest.mark.slow
def test_a_batch_chooses_a_better_set_than_its_pilot(lean_only, real):
    arrays = shocked(0, 65, real)
    found = fq.min_variance(as_model(arrays), options=JAX)
    assert found.solved.mean() > 0.8
    assert optimality_error(*arrays, found.weights)[np.asarray(found.solved)].max() < 1e-9
