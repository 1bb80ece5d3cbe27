import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]

slow_on_jax = pytest.mark.parametrize(
    "backend", ["native", pytest.param("jax", marks=pytest.mark.slow)], indirect=True
)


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
