"""A user's function is compiled again if it does something new, and only then."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, market
from factorqp_jax.support import programs

MODEL = as_model(market(0, (), 2, 1))
RETURNS = np.random.default_rng(0).normal(0, 0.01, (4, 2))
SQUARE = np.array([[1.0, 2], [3, 5]])
pytestmark = pytest.mark.core


def run(function, *arguments):
    return programs.prepared(function, *arguments)(*arguments)


def with_jvp(slope):
    same = jax.custom_jvp(lambda x: x)
    same.defjvps(lambda tangent, *_: slope * tangent)
    return same


def with_vjp(slope):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, cotangent: (slope * cotangent,))
    return same


def test_every_parameter_of_an_operation_counts():
    def product(axes):
        return lambda a: lax.dot_general(a, a, axes)

    pairs = [
        (product((((0,), (0,)), ((1,), (1,)))), product((((1,), (1,)), ((0,), (0,))))),
        [functools.partial(jnp.take, indices=np.array([5]), mode=m) for m in ("clip", "fill")],
        [jax.jit(lambda a, b=b: a + b) for b in (SQUARE, SQUARE.T)],
        [lambda a, b=b: a + b for b in (SQUARE, SQUARE.T)],
        [lambda a, b=b: a + b for b in (1.0, 2.0)],
    ]
    for function in (function for pair in pairs for function in pair):
        assert_allclose(run(function, SQUARE), function(jnp.asarray(SQUARE)))


def test_callbacks_are_the_same_only_if_they_are_one_function(compilations):
    def weights(callback):
        def policy(now):
            return jax.pure_callback(callback, now.weights, now.weights)

        return fq.backtest(policy, RETURNS, window=1).weights[0, 0]

    first, second = (lambda _, each=each: np.full(2, each) for each in (0.5, 0.1))
    assert (weights(first), weights(second)) == (0.5, 0.1)
    compilations.clear()
    assert weights(first) == 0.5
    assert not compilations


@pytest.mark.parametrize("rule", [with_jvp, with_vjp])
def test_a_backtest_follows_a_derivative_rule_that_has_changed(rule):
    def policy(now):
        return rule(slope)(now.features)

    def gain(weights):
        return fq.backtest(policy, RETURNS, window=3, features=weights).returns[0]

    for slope in (1.0, 3.0):
        assert_allclose(jax.grad(gain)(np.zeros((4, 2)))[3], slope * RETURNS[3])


def test_a_batch_of_backtests_follows_a_vmap_rule_that_has_changed():
    def policy(now):
        same = jax.custom_batching.custom_vmap(lambda x: x)
        same.def_vmap(lambda _, batched, x: (scale * x, batched[0]))
        return same(now.history[0])

    for scale in (1.0, 2.0):
        found = fq.backtest(policy, np.stack([RETURNS, RETURNS]), window=3).weights
        assert_allclose(found[1, 0], scale * RETURNS[0])


def test_fit_follows_its_rules_and_its_optimiser(compilations):
    optax = pytest.importorskip("optax")

    def step(rule, rate):
        optimizer = optax.sgd(lambda _: rate)
        given = {"steps": 1, "model": MODEL, "constraints": fq.Constraints(lower=-np.inf)}
        return fq.fit(lambda p, _: rule(p), np.zeros(2), None, RETURNS, optimizer, **given).params

    once = step(with_vjp(1.0), 1.0)
    assert once[0] != 0
    assert_allclose(step(with_vjp(3.0), 1.0), 3 * once)
    assert_allclose(step(with_vjp(1.0), 2.0), 2 * once)
    compilations.clear()
    assert_allclose(step(with_vjp(1.0), 1.0), once)
    assert not compilations


def test_new_values_in_a_policy_compile_nothing_and_new_labels_are_seen(compilations):
    def breaches(name, most):
        rows = pd.DataFrame([[1.0, 1.0]], [name])
        limits = fq.Constraints(rows=rows, row_upper=np.array([most]), row_penalty=1.0)
        result = fq.backtest(
            lambda _: fq.min_variance(MODEL, constraints=limits), RETURNS, window=3
        )
        return result.breaches.amount.droplevel(0).to_dict()

    assert breaches("one", 0.5) == pytest.approx({"one": 0.5})
    compilations.clear()
    assert breaches("other", 0.75) == pytest.approx({"other": 0.25})
    assert not compilations


def test_a_sweep_follows_its_callbacks_and_its_folder_every_parameter(tmp_path):
    def figure(function, **more):
        given = {"count": 2, "progress": False} | more
        found = fq.sweep(lambda _: MODEL, keep=lambda _, s: {"x": function(s.variance)}, **given)
        return found.figures["x"][0]

    for size in (1.0, 2.0):
        callback = functools.partial(np.full_like, fill_value=size)
        assert (
            figure(lambda v, f=callback: jax.pure_callback(f, v, v, vmap_method="expand_dims"))
            == size
        )

    def largest(axis):
        return lambda variance: jnp.max(variance + SQUARE, axis)

    figure(largest(0), folder=tmp_path)
    with pytest.raises(FileExistsError, match="different sweep"):
        figure(largest(1), folder=tmp_path)


def test_the_cache_forgets_what_was_used_longest_ago(monkeypatch):
    monkeypatch.setattr(programs, "_cache", type(programs._cache)())
    monkeypatch.setattr(programs, "_KEPT", 2)
    made = []
    for key in "abacab":
        assert programs.remembered(key, lambda key=key: made.append(key) or key) == key
    assert made == list("abcb")
