"""Every public function that takes arrays, under every transform. It needs two devices.

Each entry maps variances ``d`` of shape (..., p) to numbers with the same leading axes.
"""

import contextlib
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import market

B, V, D = market(0, (4,), 6, 2, shared=True)
MU, NOISE = np.linspace(0.02, 0.1, 6), np.random.default_rng(0).normal(size=(12, 6))
COSTS = fq.Trading(1 / 6, 0.002, 0.1)


def model(d):
    return fq.FactorModel(B, factor_var=V[0], specific_var=d)


def history(d):
    return jnp.einsum("...p,dp->...dp", d, NOISE / 10)


def squares(returns):
    """An estimator that is quick to compile."""
    return model(jnp.mean(returns**2, axis=0))


TABLE = {
    "FactorModel": lambda d: model(d).variance(MU),
    "min_variance": lambda d: fq.min_variance(model(d)).weights,
    "solve_qp": lambda d: fq.solve_qp(model(d), MU).weights,
    "mean_variance": lambda d: fq.mean_variance(model(d), MU).weights,
    "max_sharpe": lambda d: fq.max_sharpe(model(d), MU).weights,
    "target_return": lambda d: fq.target_return(model(d), MU, 0.07).weights,
    "target_volatility": lambda d: fq.target_volatility(model(d), MU, 0.28).weights,
    "efficient_frontier": lambda d: fq.efficient_frontier(model(d), MU, 3).weights,
    "risk_parity": lambda d: fq.risk_parity(model(d)).weights,
    "plan": lambda d: fq.plan(model(d), NOISE[:2] / 20, trading=COSTS).weights[..., 0, :],
    "phi": lambda d: fq.phi(model(d), V[0]),
    "psi": lambda d: fq.psi(model(d), V[0]),
    "fixed_point": lambda d: fq.fixed_point(model(d)).theta,
    "explain": lambda d: fq.explain(model(d), fq.min_variance(model(d))).score,
    "sensitivities": lambda d: fq.sensitivities(model(d)).weights_by_specific_var,
    "estimate_pca": lambda d: fq.estimate_pca(history(d), 1).specific_var,
    "estimate_regression": lambda d: fq.estimate_regression(history(d), NOISE[:, :1] ** 2).loadings,
    "estimate_fundamental": lambda d: fq.estimate_fundamental(history(d), B).specific_var,
    "factor_returns": lambda d: fq.factor_returns(model(d), NOISE)[..., 0],
    "attribution": lambda d: fq.attribution(model(d[..., None, :]), MU, NOISE).specific,
    "mean_cvar": lambda d: fq.mean_cvar(model(d), MU, NOISE[:, :2] / 10, level=0.1).weights,
    "risk_report": lambda d: fq.risk_report(model(d), MU).asset_risk,
    "implied_returns": lambda d: fq.implied_returns(model(d), MU, 2.0),
    "black_litterman": lambda d: fq.black_litterman(model(d), MU, NOISE[:2], MU[:2]),
    "backtest": lambda d: fq.backtest(lambda now: now.history[0], history(d), window=2).wealth,
}
# Each of these maps one scenario's variances to a generator.
GENERATORS = {
    "shocks": lambda d: fq.scenarios.shocks(model(d), loadings=0.1),
    "bootstrap": lambda d: fq.scenarios.bootstrap(history(d), squares),
    "estimation_error": lambda d: fq.scenarios.estimation_error(model(d), 12, squares),
    "rolling_windows": lambda d: fq.scenarios.rolling_windows(history(d), squares, 5),
}


def each(function):
    """For a function that takes no batch."""
    return lambda d: jax.vmap(function)(d) if d.ndim > 1 else function(d)


TABLE |= {
    name: each(lambda d, make=make: make(d)(jax.random.key(0), 1).specific_var)
    for name, make in GENERATORS.items()
}
TABLE["simulate_returns"] = each(
    lambda d: fq.scenarios.simulate_returns(jax.random.key(0), model(d), 3)
)
TABLE["paths"] = each(
    lambda d: fq.scenarios.paths(model(d), 3, garch=(0.1, 0.8))(jax.random.key(0))
)
TABLE["resampled_paths"] = each(
    lambda d: fq.scenarios.resampled_paths(history(d), 5, block=2)(jax.random.key(0))
)
# These run on the host, take no arrays, or only hold what the others compute. `check_sweeps` has
# `sweep` under the transforms that it can meet, which are meshes.
OTHERS = {
    "allocate", "engine_info", "factor_rows", "fit", "group_rows", "load_sweep", "plots",
    "read_returns", "read_risk_model", "relax", "scenarios", "simulated_market", "sweep",
    "utility_loss", "variance_loss",
}  # fmt: skip


def check(name, mesh):
    function, placed = TABLE[name], jax.device_put(D, NamedSharding(mesh, PartitionSpec("s")))
    wanted, slopes = np.asarray(function(D)), jax.jit(jax.grad(lambda d: jnp.sum(function(d) ** 2)))
    split = dict(mesh=mesh, in_specs=PartitionSpec("s"), out_specs=PartitionSpec("s"))
    assert_allclose(function(placed), wanted, atol=1e-11, err_msg="explicit axes")
    with jax.set_mesh(mesh):
        assert_allclose(jax.jit(jax.vmap(function))(placed), wanted, atol=1e-11, err_msg="vmap")
    scanned = jax.jit(jax.shard_map(lambda d: jax.lax.map(function, d), **split))
    assert_allclose(scanned(placed), wanted, atol=1e-11, err_msg="scan in shard_map")
    ahead, behind = (np.sum(np.asarray(function(D * (1 + s))) ** 2) for s in (1e-6, -1e-6))
    found = np.vdot(np.asarray(slopes(placed)), D)
    assert_allclose(found, (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-8, err_msg="grad")


def check_the_host_side(mesh):
    solution = fq.min_variance(
        model(jax.device_put(D * [[1], [1], [-1], [1]], NamedSharding(mesh, PartitionSpec("s"))))
    )
    assert "SOLVED" in repr(solution[1].check())
    with contextlib.suppress(fq.SolveError):
        solution.check()
        raise AssertionError("a negative variance passed")
    with jax.set_mesh(mesh):
        assert solution[3].solved


def check_sweeps(name, meshes):
    """A generator that is made on a mesh, swept on it, or both, shares its work as ever."""

    def weights(scenario):
        return fq.sweep(scenario, keep=["weights"], count=6, progress=False).figures["weights"]

    def own(d):
        fixed = model(d)
        return lambda _: fixed

    def components(d):  # These windows are short enough to share the history's Gram matrix.
        return fq.scenarios.rolling_windows(history(d), 1, 5)

    make = (GENERATORS | {"own": own, "rolling_windows": components})[name]
    wanted = weights(make(D[0]))
    for mesh in meshes:
        outside = make(D[0])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            with jax.set_mesh(mesh):
                inside = make(jax.device_put(D[0], NamedSharding(mesh, PartitionSpec("s"))))
                found = [weights(inside), weights(outside)]
            found.append(weights(inside))
        assert_allclose(found, [wanted] * 3, atol=1e-11, err_msg=str(mesh))
        # The user's own arrays cannot leave their mesh.
        assert name == "own" or not any("every device" in str(w.message) for w in caught)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    explicit = jax.make_mesh((2,), ("s",), axis_types=(AxisType.Explicit,))
    automatic = jax.make_mesh((2,), ("s",), axis_types=(AxisType.Auto,))
    for entry in sys.argv[1:]:
        print(entry, file=sys.stderr)
        if entry == "host":
            check_the_host_side(explicit)
        elif entry.startswith("sweep:"):
            check_sweeps(entry.removeprefix("sweep:"), (explicit, automatic))
        else:
            check(entry, explicit)
