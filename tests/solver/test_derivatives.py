"""Implicit derivatives against finite differences, and where they could turn into NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, market

P = 12
LIMITS = [
    "lower",
    "upper",
    "budget",
    "budget_weights",
    "rows",
    "row_lower",
    "row_upper",
    "max_leverage",
]
TRADING = ["previous", "linear_cost", "quadratic_cost", "max_turnover"]


def inputs():
    rng = np.random.default_rng(5)
    loadings, v, d = market(0, (), P, 3)
    rows, previous = rng.standard_normal((3, P)), rng.dirichlet(np.ones(P))
    return dict(
        loadings=loadings,
        root=np.diag(v**0.5) + 0.01 * rng.standard_normal((3, 3)),
        d=d,
        mu=rng.normal(0.06, 0.12, P),
        lower=rng.uniform(-0.008, -0.004, P),
        upper=rng.uniform(0.2, 0.25, P),
        budget=1.02,
        budget_weights=rng.uniform(0.9, 1.1, P),
        rows=rows,
        row_lower=rows @ previous - 0.05,
        row_upper=rows @ previous + 0.05,
        max_leverage=1.05,
        previous=previous,
        linear_cost=rng.uniform(0.001, 0.003, P),
        quadratic_cost=rng.uniform(0.01, 0.03, P),
        max_turnover=0.8,
        benchmark=rng.dirichlet(np.ones(P)),
        scale=1.0,
    )


def outputs(objective, a, options):
    model = fq.FactorModel(a["loadings"], factor_cov=a["root"] @ a["root"].T, specific_var=a["d"])
    limits = fq.Constraints(**{name: a[name] for name in LIMITS})
    extra = {
        "trading": fq.Trading(*(a[name] for name in TRADING)),
        "benchmark": a["benchmark"],
    }
    number = {
        "mean_variance": 3.0,
        "max_sharpe": 0.01,
        "target_return": 0.075,
        "target_volatility": 0.13,
    }
    arguments = (a["mu"], number[objective] * a["scale"]) if objective in number else (a["mu"],)
    if objective == "max_sharpe":
        extra = {"trading": fq.Trading(a["previous"], max_turnover=a["max_turnover"])}
    arguments = {"min_variance": (), "efficient_frontier": (a["mu"], 3)}.get(objective, arguments)
    s = getattr(fq, objective)(model, *arguments, constraints=limits, options=options, **extra)
    if objective == "efficient_frontier":  # the multipliers at its ends are one-sided
        return ravel_pytree((s.weights, s.variance, s.theta, s[1].multipliers))[0], s.solved.all()
    return ravel_pytree((s.weights, s.variance, s.theta, s.multipliers, s.expected_return))[
        0
    ], s.solved


def check_against_differences(function, start):
    """Along a random direction in each input, forward and in reverse."""
    flat, unravel = ravel_pytree(start)
    owner = ravel_pytree(
        {name: np.full(np.shape(start[name]), float(i)) for i, name in enumerate(start)}
    )[0]
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((len(start), len(flat))) * (
        np.asarray(owner) == np.arange(len(start))[:, None]
    )

    @jax.jit
    def everything(x):
        value, linear, solved = jax.linearize(lambda x: function(unravel(x)), x, has_aux=True)
        weights = jnp.cos(jnp.arange(len(value), dtype=float))
        return (
            value,
            solved,
            jax.vmap(linear)(directions),
            weights,
            jax.linear_transpose(linear, x)(weights)[0],
        )

    _, solved, forward, weights, reverse = everything(flat)
    assert solved
    assert_allclose(directions @ reverse, forward @ weights, rtol=1e-8, atol=1e-10)
    for name, direction, found in zip(start, directions, forward, strict=True):
        ahead, behind = (everything(flat + step * direction)[0] for step in (1e-6, -1e-6))
        assert_allclose(
            found,
            (ahead - behind) / 2e-6,
            atol=1e-6 * max(np.abs(found).max(), 0.1),
            rtol=0,
            err_msg=name,
        )
    return dict(zip(start, np.abs(forward).max(axis=1), strict=True))


def test_every_input_on_both_engines(options):
    sizes = check_against_differences(lambda a: outputs("mean_variance", a, options), inputs())
    assert min(sizes.values()) > 1e-4, sizes  # each constraint binds, so each rule is exercised


@pytest.mark.parametrize(
    "objective",
    [
        "min_variance",
        "solve_qp",
        "max_sharpe",
        "target_return",
        "target_volatility",
        "efficient_frontier",
    ],
)
def test_every_objective(objective):
    check_against_differences(lambda a: outputs(objective, a, None), inputs())


@pytest.mark.parametrize("smoothing", [0.0, 1e-5])
def test_the_further_terms(smoothing):
    start = inputs()
    terms = dict(
        sell_cost=start["linear_cost"] * 2, impact=np.full(P, 0.01), short_cost=np.full(P, 0.002)
    )

    def function(a):
        tracking = {} if smoothing else dict(tracked=a["tracked"], max_tracking_error=a["cap"])
        s = fq.mean_variance(
            as_model(market(0, (), P, 3)),
            a["mu"],
            constraints=fq.Constraints(-0.2, max_leverage=a["max_leverage"], **tracking),
            trading=fq.Trading(
                a["previous"],
                a["linear_cost"],
                max_turnover=1.2,
                **{name: a[name] for name in terms},
            ),
            options=fq.Options(smoothing=smoothing),
        )
        return ravel_pytree((s.weights, s.variance, s.multipliers))[0], s.solved

    given = {name: start[name] for name in ("mu", "previous", "linear_cost", "max_leverage")}
    given |= terms | ({} if smoothing else {"tracked": start["benchmark"], "cap": 0.2})
    assert min(check_against_differences(function, given).values()) > 1e-4


@pytest.mark.slow
def test_second_order_in_risk_budgets_and_impact():
    model, held = as_model(market(0, (), P, 2)), np.linspace(0, 2 / P, P)

    def loss(x):
        parity = fq.risk_parity(
            model, (1 + held) ** (20 * x[0]), constraints=fq.Constraints(upper=0.15 * x[1])
        )
        traded = fq.min_variance(model, trading=fq.Trading(held * x[2], 1e-3, impact=0.05 * x[3]))
        return jnp.sum(parity.weights**3 + traded.weights**3)

    both = jax.jit(jax.jacfwd(lambda x: (jax.value_and_grad(loss)(x),) * 2, has_aux=True))
    (_, hessian), (_, gradient) = both(np.ones(4))
    ahead, behind = ([both(1 + s * step)[1] for step in np.eye(4)] for s in (1e-6, -1e-6))
    for i, exact in enumerate((gradient, hessian)):
        assert_allclose(
            exact,
            [(a[i] - b[i]) / 2e-6 for a, b in zip(ahead, behind, strict=True)],
            atol=1e-8,
            rtol=1e-5,
        )
    assert np.abs(np.diagonal(hessian)).min() > 1e-5


def test_smoothed_derivatives():
    def function(a):
        return outputs("mean_variance", a, fq.Options(smoothing=1e-5 * a["tau"]))

    check_against_differences(function, inputs() | {"tau": 1.0})


@pytest.mark.parametrize("objective", ["min_variance", "max_sharpe"])
def test_second_order_under_scan(backend, objective):
    if backend == "jax" and objective == "max_sharpe":
        backend = "auto"  # the search is the same code on both engines, and slow to compile
    loadings, v, d = market(0, (), P, 2)
    mu = [np.linspace(0.02, 0.1, P)] * (objective == "max_sharpe")

    def loss(x):
        def step(total, scale):
            model = fq.FactorModel(
                loadings * x[0], factor_var=v * x[1:3], specific_var=d ** (x[3] * scale)
            )
            solution = getattr(fq, objective)(model, *mu, options=fq.Options(backend=backend))
            return total + jnp.sum(solution.weights**3) + solution.variance, None

        return jax.lax.scan(step, 0.0, jnp.array([1.0, 1.1]))[0]

    both = jax.jit(jax.jacfwd(lambda x: (jax.grad(loss)(x),) * 2, has_aux=True))
    differences = [(both(1 + step)[1] - both(1 - step)[1]) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert_allclose(both(np.ones(4))[0], differences, atol=1e-7, rtol=1e-6)


@pytest.mark.core
def test_degenerate_and_failed_scenarios_keep_gradients_finite(options):
    loadings, v, d = market(0, (7,), P, 3, shared=True)
    cov, mu = v[:, :, None] * np.eye(3), np.tile(np.linspace(0.02, 0.1, P), (7, 1))
    cov[0] = np.diag([0.02, 0, 0])
    cov[1] = 0.01 * np.eye(3)
    cov[2] = np.outer([0.1, 0.05, 0.02], [0.1, 0.05, 0.02])
    mu[3], d[4, 0] = 0.05, 0
    d[5, 0], mu[5, 1], cov[5, 0, 0] = np.nan, np.nan, np.nan
    upper = np.array([np.inf] * 6 + [0.01])[:, None]
    rows = np.array([np.arange(P) < 6, np.arange(P) < 6, np.arange(P) >= 6], float)  # dependent

    @jax.jit
    @jax.grad
    def gradient(shared, own, counted):
        model = fq.FactorModel(shared["loadings"], factor_cov=own["cov"], specific_var=own["d"])
        limits = fq.Constraints(
            upper=own["upper"], rows=shared["rows"], row_lower=0.5, row_upper=0.5
        )
        s = fq.mean_variance(
            model,
            own["mu"],
            shared["gamma"],
            constraints=limits,
            benchmark=shared["b"],
            options=options,
        )
        each = jnp.sum(s.weights**2, -1) + s.volatility + s.theta[:, 0] + s.expected_return
        return jnp.sum(jnp.where(s.solved & counted, each, 0))

    shared = {"loadings": loadings, "rows": rows, "gamma": 3.0, "b": np.ones(P) / P}
    own = {"cov": cov, "d": d, "mu": mu, "upper": upper}
    found = ravel_pytree(gradient(shared, own, np.ones(7, bool)))[0]
    assert np.isfinite(found).all()
    assert 0.01 < np.abs(found).max() < 1e3
    healthy = jax.tree.map(lambda a: a[[0, 1, 2, 3, 4, 0, 0]], own)
    assert_allclose(found, ravel_pytree(gradient(shared, healthy, np.arange(7) < 5))[0], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["max_sharpe", "target_volatility", "efficient_frontier"])
def test_a_failed_search_has_zero_derivatives(objective):
    loadings, v, d = market(0, (3,), P, 2, shared=True)
    d[1, 0] = np.nan
    limits = fq.Constraints(upper=np.array([[1], [1], [0.01]]))

    def loss(loadings, mu, d):
        number = {"max_sharpe": 0.0, "target_volatility": 0.25, "efficient_frontier": 3}[objective]
        s = getattr(fq, objective)(as_model((loadings, v, d)), mu, number, constraints=limits)
        return jnp.sum(
            jnp.where(s.solved, s.variance + s.weights[..., 0] + s.multipliers.budget, 0)
        )

    found = jax.jit(jax.grad(loss, (0, 1, 2)))(loadings, np.linspace(0.02, 0.1, P), d)
    assert np.isfinite(ravel_pytree(found)[0]).all()
    assert found[2][0].any()
    assert not found[2][1:].any()


def test_multipliers_are_minus_the_derivative_by_their_bound():
    model, mu = as_model(market(0, (), P, 2)), np.linspace(0.02, 0.1, P)
    rows = fq.group_rows(np.arange(P) < 6)

    def cost(objective, number, budget, cap):
        limits = fq.Constraints(budget=budget, rows=rows, row_upper=cap)
        s = objective(model, mu, number, constraints=limits)
        value = {fq.target_return: s.variance, fq.target_volatility: -s.expected_return}
        return value.get(objective, -s.expected_return / s.volatility), s.multipliers

    for objective, number in (
        (fq.target_return, 0.07),
        (fq.target_volatility, 0.23),
        (fq.max_sharpe, 0.0),
    ):
        slopes, prices = jax.grad(cost, (1, 2, 3), has_aux=True)(
            objective, number, 1.0, np.full(2, 0.6)
        )
        assert prices.rows.max() > 0
        assert_allclose([prices.budget, *prices.rows], [-slopes[1], *-slopes[2]], atol=1e-10)
        if prices.target is not None:
            assert_allclose(prices.target, -slopes[0], rtol=1e-8)


def test_smoothing_tends_to_the_exact_solution_and_unsticks_a_vertex():
    model, mu = as_model(market(0, (), P, 2)), np.linspace(0, 1, P)

    def weights(mu, tau):
        return fq.mean_variance(model, mu, 0.1, options=fq.Options(smoothing=tau)).weights

    assert weights(mu, 0.0).tolist() == [0] * (P - 1) + [1]
    assert not jax.jacobian(weights)(mu, 0.0).any()
    taus = np.array([1e-2, 1e-4, 1e-6, 1e-9, 0])
    x, slopes = jax.jvp(lambda mu: weights(mu, taus), [mu], [np.eye(P)[0]])
    assert np.all(x[:-1] > 0)
    assert np.all(slopes[:-1, 0] > 0)
    assert_allclose(x.sum(axis=1), 1, rtol=1e-12)
    value = x @ mu - 0.05 * model.variance(x)
    assert np.all(value[-1] - value <= P * taus + 1e-15)  # the barrier's bound on the loss
