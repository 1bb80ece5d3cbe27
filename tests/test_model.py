import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq

LOADINGS = np.array([[1, 0], [2, 1], [0, 3]], np.float32)


def test_one_number_stands_for_every_factor_or_asset():
    def variance(factor, specific):
        model = fq.FactorModel(LOADINGS, factor_var=factor, specific_var=1)
        return model.replace(specific_var=specific).variance(np.ones(3, np.float32))

    assert variance(2, 0.5) == pytest.approx(2 * (3**2 + 4**2) + 0.5 * 3)
    assert variance(2, 0.5).dtype == np.float32
    assert_allclose(jax.grad(variance, (0, 1))(2.0, 0.5), [3**2 + 4**2, 3])
    with pytest.raises(ValueError, match=r"specific_var has shape \(1,\)"):
        variance(2, [0.5])


def test_the_labels_of_scenarios_go_with_the_arguments_that_had_them():
    table = pd.DataFrame([[1.0, 1, 1], [1, 1, 2], [1, 3, 5]], list("xyz"), list("abc"))
    model = fq.FactorModel(np.zeros((3, 1)), factor_var=1, specific_var=table)
    later = fq.min_variance(model.replace(specific_var=table[1:])).weights
    assert later.index.tolist() == ["y", "z"]
    assert_allclose(later.loc["y"], [0.4, 0.4, 0.2], rtol=1e-5)
    assert_allclose(model.replace(specific_var=table[::-1]).specific_var, table)
    with pytest.raises(ValueError, match="missing the scenario labels 'x'"):
        model.replace(investable=table[1:] > 1)
