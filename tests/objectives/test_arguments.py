"""Wrong shapes, types and labels raise at once and say what was expected."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, market
from tests.helpers import dense

B, V, D = ARRAYS = market(0, (), 6, 2)
MODEL, NAMES, FACTORS = as_model(ARRAYS), ["NA", "b", "c", "<d>", "e", "f"], ["market", "size"]


def limited(**limits):
    return fq.min_variance(MODEL, constraints=fq.Constraints(**limits))


def labelled(names=NAMES):
    cov = pd.DataFrame(np.diag(V), FACTORS, FACTORS).iloc[::-1]
    return fq.FactorModel(
        pd.DataFrame(B, names, FACTORS), factor_cov=cov, specific_var=pd.Series(D, names).iloc[::-1]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fq.FactorModel(B, specific_var=D), "exactly one of factor_var"),
        (lambda: fq.FactorModel(D, factor_var=V, specific_var=D), r"loadings has shape \(6,\)"),
        (
            lambda: fq.FactorModel(B.T, factor_var=V, specific_var=D),
            r"factor_var has shape \(2,\), but expected \(..., 6\)",
        ),
        (lambda: fq.FactorModel(B, factor_cov=V, specific_var=D), r"factor_cov has shape \(2,\)"),
        (
            lambda: MODEL.replace(factor_var=np.diag(V)),
            "factor_var is a diagonal .* pass it as factor_cov",
        ),
        (
            lambda: MODEL.replace(specific_var=np.diag(D)),
            "specific_var is a diagonal .* pass its diagonal",
        ),
        (lambda: MODEL.replace(specific_var=D + 1j), "specific_var must hold real numbers"),
        (lambda: MODEL.replace(specific_var="high"), "specific_var must be a number or"),
        (
            lambda: MODEL.replace(loadings=np.ones((3, 6, 2)), factor_var=np.ones((4, 2))),
            r"loadings \(3,\), factor_var \(4,\)",
        ),
        (lambda: fq.min_variance(np.eye(3)), "model must be a FactorModel"),
        (
            lambda: fq.min_variance(MODEL, constraints={"upper": 1}),
            "constraints must be a Constraints",
        ),
        (lambda: fq.mean_variance(MODEL, D[:, None]), r"expected_returns has shape \(6, 1\)"),
        (lambda: fq.mean_variance(MODEL, None), "expected_returns must be a number or"),
        (lambda: limited(upper=np.ones(5)), r"upper has shape \(5,\).*\(..., 1\)"),
        (lambda: limited(upper={"b": 0.1}), "names 1 assets, but there are 6, without labels"),
        (lambda: limited(rows=D), r"A single row has shape \(1, p\)"),
        (lambda: limited(rows=B.T, row_lower=D), r"row_lower has shape \(6,\)"),
        (lambda: limited(row_upper=1), "row_upper was given without rows"),
        (lambda: fq.Options(backend="gpu"), "backend is 'gpu'"),
        (lambda: fq.efficient_frontier(MODEL, D, 0), "num_points is 0"),
        (lambda: labelled(list("aabcde")), "loadings has duplicate asset labels: 'a'"),
        (
            lambda: fq.mean_variance(labelled(), pd.Series(D, [*NAMES[:5], "z"])),
            "expected_returns is missing the asset labels 'f' and has the unknown asset labels 'z'",
        ),
        (
            lambda: fq.mean_variance(
                MODEL, pd.Series(D, NAMES), benchmark=pd.Series(D, NAMES[::-1])
            ),
            "the model has no labels",
        ),
        (lambda: fq.group_rows(pd.Series(["x", None], ["a", "b"])), "no group for the assets 'b'"),
        (lambda: fq.factor_rows(labelled(), ["value"]), "no factors 'value'"),
    ],
)
def test_errors(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_everything_is_aligned_by_label():
    rng = np.random.default_rng(0)
    mu, previous, groups = (
        rng.normal(0.05, 0.03, (2, 6)),
        rng.dirichlet(np.ones(6)),
        np.array(list("xyxyzz")),
    )
    upper, caps, aversion = (
        np.linspace(0.2, 0.5, 6),
        np.array([0.3, 0.35, 0.6]),
        np.array([1.0, 5.0]),
    )
    limits = fq.Constraints(upper=upper, rows=fq.group_rows(groups), row_upper=caps)
    plain = fq.mean_variance(
        MODEL,
        mu,
        aversion,
        constraints=limits,
        trading=fq.Trading(previous, 0.002),
        benchmark=previous,
    )

    def shuffled(values, names=NAMES):
        return pd.Series(values, names).sample(frac=1, random_state=rng)

    limits = fq.Constraints(
        upper=shuffled(upper),
        rows=fq.group_rows(shuffled(groups)),
        row_upper=shuffled(caps, list("xyz")),
    )
    solution = fq.mean_variance(
        labelled(),
        pd.DataFrame(mu, ["calm", "tense"], NAMES).iloc[:, ::-1],
        pd.Series({"tense": 5.0, "calm": 1.0}),
        constraints=limits,
        trading=fq.Trading(shuffled(previous), 0.002),
        benchmark=shuffled(previous),
    )
    assert_allclose(solution.weights.loc[["calm", "tense"], NAMES], plain.weights, atol=1e-13)
    assert_allclose(solution.multipliers.rows[["x", "y", "z"]], plain.multipliers.rows, atol=1e-13)
    assert_allclose(solution[1].theta[FACTORS], plain.theta[1], rtol=1e-11)
    assert "&lt;d&gt;" in solution._repr_html_()
    assert pickle.loads(pickle.dumps(solution)).weights.equals(solution.weights)


def test_new_labels_do_not_recompile(compilations):
    first, second = labelled(), labelled(list("uvwxyz"))
    fq.min_variance(first)
    compilations.clear()
    assert list(fq.min_variance(second).weights.index) == list("uvwxyz")
    assert not compilations
    assert list(jax.jit(fq.min_variance)(second).weights.index) == list("uvwxyz")


def test_messages_and_rows_use_labels():
    model = labelled()
    with pytest.raises(fq.SolveError, match="bound of the asset 'c'"):
        fq.min_variance(
            model, constraints=fq.Constraints(upper=pd.Series([1, 1, -1, 1, 1, 1], NAMES))
        ).check()
    neutral = fq.Constraints(
        lower=-1, rows=fq.factor_rows(model, ["size"]), row_lower=0, row_upper=0
    )
    assert fq.min_variance(model, constraints=neutral).check().exposures["size"] == pytest.approx(
        0, abs=1e-14
    )


def test_from_covariance_is_exact():
    matrix = dense(*ARRAYS)
    model = fq.FactorModel.from_covariance(pd.DataFrame(matrix, NAMES, NAMES).iloc[:, ::-1])
    assert model.specific_var.min() > 0
    assert_allclose(dense(model.loadings, model.factor_var, model.specific_var), matrix, rtol=1e-14)
    assert_allclose(
        fq.min_variance(model).weights[NAMES], fq.min_variance(MODEL).weights, atol=1e-13
    )
    batch = fq.FactorModel.from_covariance(np.array([B @ B.T, matrix - 0.2 * np.eye(6)]))
    assert fq.min_variance(batch).status.tolist() == [fq.Status.SOLVED, fq.Status.INVALID_INPUT]
