import jax
import numpy as np
import pytest

import factorqp_jax as fq
from benchmarks.families import market
from tests.helpers import python

torch = pytest.importorskip("torch")
from factorqp_jax.bridges.torch import layer  # noqa: E402

pytestmark = pytest.mark.slow


def solve(loadings, v, d, mu, aversion):
    solution = fq.mean_variance(
        fq.FactorModel(loadings, factor_var=v, specific_var=d), mu, aversion
    )
    return {"weights": solution.weights, "status": solution.status}


def test_gradcheck_in_float64_whatever_jax_is_set_to(compilations):
    arrays = (*market(0, (3,), 5, 2, shared=True), np.linspace(0.02, 0.1, 5))
    tensors, function = [torch.tensor(a, requires_grad=True) for a in arrays], layer(solve)
    wanted = solve(*arrays, 3.0)["weights"]
    jax.config.update("jax_enable_x64", False)
    try:
        found = function(*tensors, aversion=3.0)
        np.testing.assert_allclose(found["weights"].detach(), wanted, atol=1e-14)
        assert not found["status"].requires_grad
        assert torch.autograd.gradcheck(lambda *a: function(*a, aversion=3.0)["weights"], tensors)
        compilations.clear()
        function(*tensors, aversion=4.0)["weights"].square().sum().backward()
        assert not compilations
        assert function(*(t.float() for t in tensors), 3.0)["weights"].dtype == torch.float32
    finally:
        jax.config.update("jax_enable_x64", True)


def test_views_and_second_derivatives():
    function, x = layer(lambda a, b: jax.numpy.sin(a) * b), torch.rand(3, 4, dtype=torch.float64)
    views = x.T.requires_grad_(), x[:, 1].expand(4, 3).requires_grad_()
    assert torch.allclose(function(*views), torch.sin(views[0]) * views[1])
    assert torch.autograd.gradgradcheck(
        function, [v.detach().clone().requires_grad_() for v in views]
    )


def test_the_package_loads_no_bridge():
    assert (
        python("import sys, factorqp_jax; print({'torch', 'skfolio'} & set(sys.modules))")
        == "set()\n"
    )
