"""Against enumeration, SCIP and published values."""

import dataclasses
import re
from itertools import combinations

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks import choices, enumeration
from benchmarks.families import as_model, market
from tests.helpers import dense, slow_on_jax


def assert_right(batch, backend, dtype=np.float64):
    references = [enumeration.optimum(case) for case in batch]
    for gap in (0.0, 0.05):
        found = enumeration.verdicts(batch, references, dtype, backend, gap)
        assert not {"WRONG", "unsolved"} & set(found)
        assert found.count("solved") > len(batch) / 3


@slow_on_jax
def test_every_combination_of_the_five(backend):
    absent = dict(
        zip(enumeration.LIMITS, [np.inf, np.zeros(4), np.inf, *np.zeros((2, 4))], strict=True)
    )
    batch = [
        dataclasses.replace(case, **{name: absent[name] for name in absent.keys() - set(names)})
        for case, names in zip(enumeration.cases(92, 31), enumeration.COMBINATIONS, strict=True)
    ]
    assert {case.lower[0] for case in batch} == {0, -0.1, -np.inf}
    assert_right(batch, backend)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "dtype"), [(3, np.float64), (5, np.float64), (4, np.float32)])
def test_other_objectives_and_float32(seed, dtype):
    assert_right(enumeration.cases(seed, 8), "auto", dtype)


@pytest.mark.parametrize("places", [2, 8])
def test_a_tree_with_few_places_keeps_its_proof(places, monkeypatch):
    arrays, limits = market(0, (6,), 12, 3), fq.Constraints(max_holdings=3)
    # Factors that can be hedged, and little specific risk, make the bound weak.
    arrays = arrays[0] - arrays[0].mean(axis=1, keepdims=True), arrays[1], arrays[2] / 100

    def least(b, v, d):
        found = []
        for names in (s for size in (1, 2, 3) for s in combinations(range(12), size)):
            x = np.linalg.solve(dense(b, v, d)[np.ix_(names, names)], np.ones(len(names)))
            found += [1 / x.sum()] * bool(np.all(x > 0))
        return min(found)

    monkeypatch.setattr("factorqp_jax.discrete.search._MOST_PLACES", places)
    options = fq.Options(gap=0, max_nodes=900 + places)
    found = fq.min_variance(as_model(arrays), constraints=limits, options=options)
    wanted = np.array([least(*one) for one in zip(*arrays, strict=True)])
    assert np.all(found.bound <= wanted * (1 + 1e-9))
    assert_allclose(found.objective[found.solved], wanted[np.asarray(found.solved)], rtol=1e-8)
    assert bool(found.solved.all()) == (places == 8)


def test_memory_does_not_grow_with_max_nodes(monkeypatch):
    def lowered(nodes):
        given = {
            "constraints": fq.Constraints(max_holdings=3),
            "options": fq.Options(max_nodes=nodes),
        }
        return jax.jit(lambda m: fq.min_variance(m, **given)).lower(
            as_model(market(0, (4,), 4000, 1))
        )

    assert max(map(int, re.findall(r"[<x](\d+)(?=x)", lowered(2**22).as_text()))) == 2**14
    # One scenario's two trees take 133 MB, and four are searched together.
    monkeypatch.setattr("factorqp_jax.support.machine.memory_bytes", lambda: 1e9)
    with pytest.raises(ValueError, match=r"max_nodes is 100000, .* 0\.5 GB"):
        lowered(10**5)


def test_against_scip():
    arrays, limits = market(0, (4,), 60, 3), {"upper": 0.3, "max_holdings": 7, "min_holding": 0.08}
    given = {"constraints": fq.Constraints(**limits), "options": fq.Options(gap=[[1e-6], [0.3]])}
    found = fq.min_variance(as_model(arrays), **given).check()
    wanted = np.array(
        [choices.scip(one, **limits, gap=1e-6)[0] for one in zip(*arrays, strict=True)]
    )
    assert_allclose(found.objective[0], wanted, rtol=1e-5)
    assert np.all(found.bound <= wanted[None] * (1 + 1e-5))
    assert np.all(found.gap[0] <= 1e-6)
    assert np.any(found.gap[1] > 1e-6)


@pytest.mark.slow
def test_frangioni_and_gentile(data):
    def read(suffix, skip):
        files = (next((data / "frangioni").glob(f"*{name}.{suffix}")) for name in "abc")
        return np.array([file.read_text().split()[skip] for file in files], float)

    model = fq.FactorModel.from_covariance(read("mat", slice(1, None)).reshape(3, 200, 200))
    least, most = read("bds", slice(0, None, 2)), read("bds", slice(1, None, 2))
    given = {
        "constraints": fq.Constraints(upper=most, min_holding=least),
        "options": fq.Options(gap=1e-5, max_nodes=10_000),
    }
    # Only the last one's return binds. Its published value is below our bound, but is reached
    # if the return may fall short by 1e-6, the usual tolerance of mixed-integer solvers.
    targets = read("rho", 0) - np.array([[0], [1e-6]])
    found = fq.target_return(model, read("txt", slice(1, None, 2)), targets, **given).check()
    (exact, short), published = np.asarray(found.objective), [185.999197, 207.088097, 203.799928]
    assert_allclose(exact[:2], published[:2], rtol=1e-6)
    assert short[2] < published[2] < exact[2] < published[2] * (1 + 1.4e-4)
    assert np.all(found.bound[0] >= np.array([185.9805, 207.0649, 203.7804]))
