"""What `iterations` counts, and what `max_iter` bounds."""

import numpy as np

import factorqp_jax as fq
from benchmarks.families import as_model, hard, market


def test_max_iter_bounds_the_steps_of_all_attempts(options):
    """No start can reach a tolerance of zero, so each attempt ends without success."""
    model = as_model(hard(0, (16,), 60, 4))
    start = fq.min_variance(as_model(market(1, (16,), 60, 4)), options=options)

    def steps(max_iter, init):
        chosen = fq.Options(0.0, max_iter, backend=options.backend)
        return np.asarray(fq.min_variance(model, init=init, options=chosen).iterations)

    cold = steps(500, None)
    assert np.mean(steps(500, start)) > 1.3 * np.mean(cold)
    for most in (3, 20, 41):
        assert steps(most, start).max() <= most
