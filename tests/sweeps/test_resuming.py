"""The same sweep resumes anywhere, and another one never does."""

import os
import socket

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, market
from tests.helpers import finish, python

ARRAYS = market(0, (), 12, 2)
MODEL = as_model(ARRAYS)


def run(scenario=None, **given):
    given = {"count": 8, "chunk_size": 4, "progress": False} | given
    return fq.sweep(scenario or fq.scenarios.shocks(MODEL), **given)


def test_last_bits_clutter_and_a_live_neighbour(tmp_path):
    (tmp_path / "desktop.ini").touch()
    (tmp_path / "lost+found").mkdir()
    first = run(folder=tmp_path)
    live, dead = tmp_path / ".factorqp-partial-a", tmp_path / ".factorqp-partial-b"
    live.touch()
    dead.touch()
    os.utime(dead, (0, 0))
    rounded = as_model(tuple(np.nextafter(a, 9) * (1 + 1e-14) for a in ARRAYS))
    with jax.disable_jit():
        again = run(fq.scenarios.shocks(rounded), folder=tmp_path)
    assert again.rate is None
    assert_allclose(again.mean_weights, first.mean_weights)
    assert (live.exists(), dead.exists()) == (True, False)
    with jax.threefry_partitionable(False), pytest.raises(FileExistsError, match="random draws"):
        run(folder=tmp_path)


def test_a_change_inside_a_callback(tmp_path):
    def scenario(size):
        def draw(key):
            shock = jax.random.normal(key, (2,))
            scale = jax.pure_callback(
                lambda u: np.exp(size * np.asarray(u)), shock, shock, vmap_method="expand_dims"
            )
            return MODEL.replace(factor_var=MODEL.factor_var * scale)

        return draw

    run(scenario(0.1), folder=tmp_path)
    assert run(scenario(0.1), folder=tmp_path).completed == 8
    with pytest.raises(FileExistsError, match="different sweep"):
        run(scenario(2.0), folder=tmp_path)


def test_rbg_scenarios_do_not_depend_on_the_chunks():
    key = jax.random.key(0, impl="rbg")
    wanted = fq.min_variance(fq.scenarios.shocks(MODEL)(jax.random.fold_in(key, 6))).volatility
    assert run(key=key).figures["volatility"][6] == pytest.approx(float(wanted), rel=1e-12)


def test_hosts_that_disagree_raise():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = """
import sys, jax, factorqp_jax as fq
host = int(sys.argv[2])
jax.distributed.initialize(
    sys.argv[1], 2, host, coordinator_bind_address=sys.argv[1],
    cluster_detection_method="deactivate"
)
model = fq.FactorModel([[1.0], [2.0]], factor_var=[1.0], specific_var=[1.0, 1.0])
for count in (4 + 4 * host, 4 - 4 * host):
    try:
        fq.sweep(fq.scenarios.shocks(model), count=count, progress=False)
    except ValueError as error:
        print(error)
"""
    hosts = [python(code, address, i, wait=False) for i in range(2)]
    try:
        for output in map(finish, hosts):
            assert "Host 1 asks for another sweep" in output
            assert "count is 0" in output
    finally:
        for host in hosts:
            host.kill()
