"""Against enumeration, SCIP and published values."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks import choices, enumeration
from benchmarks.families import as_model, market
from tests.helpers import slow_on_jax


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
