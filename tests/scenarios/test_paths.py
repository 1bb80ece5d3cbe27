"""The distribution of simulated paths, against SciPy and the formulas of GARCH."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import factorqp_jax as fq
from tests.helpers import dense

ARRAYS = (
    np.array([[1.0, 0], [0.5, 1], [1.2, -0.5]]),
    np.array([[4.0, 1], [1, 2]]) * 1e-4,
    np.array([0, 1e-4, 3e-4]),
)
MODEL = fq.FactorModel(
    pd.DataFrame(ARRAYS[0], list("abc")), factor_cov=ARRAYS[1], specific_var=ARRAYS[2]
)
KEY = jax.random.key(0)


def drawn(generator, count):
    return np.asarray(jax.jit(jax.vmap(generator))(jax.random.split(KEY, count)))


def test_the_mean_and_covariance_hold_on_every_date_with_every_option():
    mean = pd.Series({"c": 0.03, "a": 0.01, "b": 0.02})
    made = fq.scenarios.paths(MODEL, 12, mean=mean, degrees_of_freedom=8, garch=(0.15, 0.7))
    returns = drawn(made, 40_000)
    for date in (0, 11):
        assert_allclose(returns[:, date].mean(axis=0), [0.01, 0.02, 0.03], atol=5e-4)
        assert_allclose(np.cov(returns[:, date].T), dense(*ARRAYS), rtol=0.05)


def test_every_portfolio_has_students_tails():
    weights = np.array([1.0, -1, 0.5])
    returns = np.asarray(fq.scenarios.paths(MODEL, 100_000, degrees_of_freedom=4)(KEY)) @ weights
    wanted = stats.t(4, scale=np.sqrt(weights @ dense(*ARRAYS) @ weights * 2 / 4))
    assert stats.kstest(returns, wanted.cdf).pvalue > 0.01
    assert np.mean(np.abs(returns) > wanted.ppf(0.999)) == pytest.approx(0.002, rel=0.2)


def test_garch_has_its_known_kurtosis_and_autocorrelation():
    a, b = 0.1, 0.8
    one_factor = fq.FactorModel([[1.0]], factor_var=1e-4, specific_var=0)
    squares = drawn(fq.scenarios.paths(one_factor, 2000, garch=(a, b)), 300)[:, 100:, 0] ** 2
    kurtosis = 3 * (1 - (a + b) ** 2) / (1 - (a + b) ** 2 - 2 * a**2)
    assert np.mean(squares**2) / squares.mean() ** 2 == pytest.approx(kurtosis, rel=0.02)
    for lag in (1, 5):
        wanted = a * (1 - a * b - b**2) / (1 - 2 * a * b - b**2) * (a + b) ** (lag - 1)
        found = np.corrcoef(squares[:, lag:].ravel(), squares[:, :-lag].ravel())[0, 1]
        assert found == pytest.approx(wanted, abs=0.01)


def test_resampled_paths_are_circular_blocks_of_the_sorted_history():
    history = pd.DataFrame({"a": np.arange(10.0)}, pd.bdate_range("2024", periods=10))
    rows = drawn(fq.scenarios.resampled_paths(history[::-1], 14, block=4), 3000)[..., 0]
    steps = np.diff(rows) % 10
    assert_array_equal(np.flatnonzero((steps != 1).any(axis=0)), [3, 7, 11])
    assert stats.chisquare(np.bincount(rows[:, 6].astype(int))).pvalue > 0.01


def test_generators_are_differentiable_in_their_sizes():
    def shocked(sizes):
        named = dict(zip(("factor_vol", "specific_vol", "loadings"), sizes, strict=True))
        return fq.scenarios.shocks(MODEL, **named)(KEY).variance(jnp.ones(3))

    def tails(sizes):
        model = MODEL.replace(specific_var=sizes[0] * ARRAYS[2])
        made = fq.scenarios.paths(model, 20, mean=sizes[0] / 50, garch=(sizes[1], sizes[2]))
        return jnp.sum(made(KEY) ** 2)

    sizes, steps = np.array([0.2, 0.3, 0.1]), 1e-6 * np.eye(3)
    for function in (shocked, tails):
        both = jax.jit(jax.value_and_grad(function))
        slopes = [(both(sizes + h)[0] - both(sizes - h)[0]) / 2e-6 for h in steps]
        assert_allclose(both(sizes)[1], slopes, rtol=1e-6)
        assert np.isnan(both(sizes * [1, -1, 1])[0])
    assert jax.jit(shocked)(sizes) == pytest.approx(float(shocked(sizes.tolist())), rel=1e-12)


def test_the_derivative_by_the_degrees_of_freedom_is_that_of_the_expectation():
    def mean_size(degrees):
        returns = fq.scenarios.paths(MODEL, 100_000, degrees_of_freedom=degrees)(KEY)
        return jnp.abs(returns[:, 0]).mean()

    def exact(degrees):
        return 0.02 * np.sqrt(1 - 2 / degrees) * stats.t(degrees).expect(abs)

    assert jax.grad(mean_size)(5.0) == pytest.approx((exact(5.01) - exact(4.99)) / 0.02, rel=0.05)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"degrees_of_freedom": 2}, "degrees_of_freedom is 2, but expected a finite number above"),
        ({"garch": (0.2, 0.8)}, "whose sum is below 1"),
        ({"garch": 0.2}, r"expected \(alpha, beta\)"),
        ({"mean": np.zeros((4, 3))}, r"mean has shape \(4, 3\)"),
        ({"mean": {"a": 0.0}}, "mean is missing the asset labels"),
        ({"num_dates": 0}, "num_dates is 0"),
    ],
)
def test_wrong_arguments_are_named(given, words):
    with pytest.raises(ValueError, match=words):
        fq.scenarios.paths(MODEL, **{"num_dates": 5} | given)
