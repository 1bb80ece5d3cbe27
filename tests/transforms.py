"""Every public function that takes arrays, under every transform. It needs two devices.

Each entry maps variances ``d`` of shape (..., p) to numbers with the same leading axes.
"""

import contextlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import market

B, V, D = market(0, (4,), 6, 2, shared=True)
MU, NOISE = np.linspace(0.02, 0.1, 6), np.random.default_rng(0).normal(size=(12, 6))


def model(d):
    return fq.FactorModel(B, factor_var=V[0], specific_var=d)


def history(d):
    return jnp.einsum("...p,dp->...dp", d, NOISE / 10)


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
    "phi": lambda d: fq.phi(model(d), V[0]),
    "psi": lambda d: fq.psi(model(d), V[0]),
    "fixed_point": lambda d: fq.fixed_point(model(d)).theta,
    "explain": lambda d: fq.explain(model(d), fq.min_variance(model(d))).score,
    "sensitivities": lambda d: fq.sensitivities(model(d)).weights_by_specific_var,
    "estimate_pca": lambda d: fq.estimate_pca(history(d), 1).specific_var,
    "estimate_regression": lambda d: fq.estimate_regression(history(d), NOISE[:, :1] ** 2).loadings,
    "risk_report": lambda d: fq.risk_report(model(d), MU).asset_risk,
    "implied_returns": lambda d: fq.implied_returns(model(d), MU, 2.0),
    "black_litterman": lambda d: fq.black_litterman(model(d), MU, NOISE[:2], MU[:2]),
    "backtest": lambda d: fq.backtest(lambda now: now.history[0], history(d), window=2).wealth,
}
# These run on the host, or only hold what the others compute.
OTHERS = {
    "allocate", "engine_info", "factor_rows", "fit", "group_rows", "load_sweep", "plots",
    "read_returns", "read_risk_model", "relax", "scenarios", "sweep", "utility_loss",
    "variance_loss",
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
    plain = fq.sweep(fq.scenarios.shocks(model(D[0])), count=6, progress=False)
    with jax.set_mesh(mesh):
        assert solution[3].solved
        inside = fq.sweep(fq.scenarios.shocks(model(D[0])), count=6, progress=False)
    assert_allclose(inside.mean_weights, plain.mean_weights, atol=1e-12)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    explicit = jax.make_mesh((2,), ("s",), axis_types=(AxisType.Explicit,))
    for entry in sys.argv[1:]:
        print(entry, file=sys.stderr)
        check_the_host_side(explicit) if entry == "host" else check(entry, explicit)
