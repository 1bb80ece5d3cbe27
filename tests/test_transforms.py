"""JAX's manners, for the whole public interface."""

import jax
import jax.export
import numpy as np
import pandas as pd
import pytest

import factorqp_jax as fq
from tests import transforms
from tests.helpers import python

ENTRIES = [*transforms.TABLE, "host", *(f"sweep:{n}" for n in (*transforms.GENERATORS, "own"))]


def test_the_table_covers_every_function():
    functions = {name for name in (*fq.__all__, *fq.scenarios.__all__) if name.islower()}
    assert functions | {"FactorModel"} == transforms.TABLE.keys() | transforms.OTHERS


@pytest.mark.slow
@pytest.mark.parametrize("part", range(3))
def test_every_function_under_every_transform(part):
    python(
        "import runpy; runpy.run_module('tests.transforms', run_name='__main__')", *ENTRIES[part::3]
    )


@pytest.mark.core
def test_explicit_sharding_on_every_jax():
    python(
        "import runpy; runpy.run_module('tests.transforms', run_name='__main__')",
        "min_variance",
        "host",
        "sweep:shocks",
    )


def test_an_exported_solve_runs_in_a_fresh_process(tmp_path):
    loadings = pd.DataFrame([[1.0, 0], [1, 0]], ["a", "b"])
    model = fq.FactorModel(loadings, factor_cov=np.eye(2), specific_var=[1.0, 3.0])
    (tmp_path / "solve").write_bytes(jax.export.export(jax.jit(fq.min_variance))(model).serialize())
    code = """
import sys, jax, numpy as np, pandas as pd, factorqp_jax as fq
jax.config.update("jax_enable_x64", True)
loadings = pd.DataFrame([[1.0, 0], [1, 0]], ["a", "b"])
model = fq.FactorModel(loadings, factor_cov=np.eye(2), specific_var=[4.0, 1.0])
solve = jax.export.deserialize(bytearray(open(sys.argv[1], "rb").read()))
print(solve.call(model).check().weights.round(9).to_dict())
"""
    assert python(code, tmp_path / "solve", FACTORQP_KERNEL="none") == "{'a': 0.2, 'b': 0.8}\n"
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 6"), float)
    with pytest.raises(TypeError, match="symbolic batch shape"):
        jax.export.export(jax.jit(transforms.TABLE["min_variance"]))(shape)


def test_a_rejected_kernel_falls_back():
    code = """
import jax, factorqp_jax as fq
jax.ffi.register_ffi_target = lambda *_, **__: None  # so the call finds no handler
fq.min_variance(fq.FactorModel([[1], [1]], factor_var=[1], specific_var=[1, 3])).check()
print(fq.engine_info())
"""
    if fq.engine_info().name != "native":
        pytest.skip(fq.engine_info().reason)
    assert "rejects the kernel" in python(code)


@pytest.mark.core
def test_labelled_results_are_writable():
    weights = fq.min_variance(fq.estimate_pca(pd.DataFrame(transforms.NOISE), 1)).weights
    weights[weights < 0.1] = 0
    assert weights[weights > 0].min() >= 0.1
