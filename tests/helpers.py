import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.families import expected_returns, market
from factorqp_jax.solver.problem import Control, Problem

ROOT = Path(__file__).parents[1]

slow_on_jax = pytest.mark.parametrize(
    "backend", ["native", pytest.param("jax", marks=pytest.mark.slow)], indirect=True
)


def optimised(function):
    """Compiled as for a user, in spite of the flags in conftest.py."""
    options = {"xla_backend_optimization_level": 3}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = True
    return jax.jit(function, compiler_options=options)


def plain_problem(p, q):
    """Long-only mean-variance in the solver's own terms."""
    loadings, v, d = map(jnp.asarray, market(0, (), p, q))
    one, gain = jnp.ones(1), jnp.asarray(expected_returns(1, (p,)))
    bounds, budget = (one - 1, one * np.inf), ((jnp.ones((1, p)),), one, one)
    problem = Problem(loadings, v, d, one[0], None, gain, jnp.zeros(q), *bounds, *budget)
    return problem, Control(one[0] * 1e-10, jnp.int32(500), jnp.int32(0), None)


def dense(loadings, cov, specific):
    return loadings @ (cov if cov.ndim == 2 else np.diag(cov)) @ loadings.T + np.diag(specific)


def relative_error(found, wanted):
    """The largest error of each scenario, relative to its largest weight."""
    return np.abs(np.asarray(found) - wanted).max(axis=-1) / np.abs(wanted).max(axis=-1)


def exact_weights(loadings, cov, specific, held):
    """The long-only optimum from its held set, which is verified, in NumPy."""
    cov = cov if cov.ndim == 2 else np.diag(cov)
    weighted = loadings[held].T / specific[held]
    system = np.eye(len(cov)) + cov @ weighted @ loadings[held]
    gap = 1 - loadings @ np.linalg.solve(system, cov @ weighted.sum(axis=1))
    assert np.array_equal(gap > 0, held)
    return gap.clip(0) / specific / np.sum(gap.clip(0) / specific)


def python(code, *arguments, wait=True, **variables):
    """Runs code in a new interpreter, from the checkout."""
    process = subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | variables,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    return finish(process) if wait else process


def finish(process):
    try:
        output, errors = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output
