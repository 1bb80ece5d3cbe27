import pickle
import weakref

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


def cube(a):
    return a**3


def test_torch_func_and_pickles():
    function, x = pickle.loads(pickle.dumps(layer(cube))), torch.rand(2, 3, dtype=torch.float64)
    assert torch.allclose(torch.vmap(function, 1)(x), (x**3).T)
    assert torch.allclose(torch.vmap(torch.func.grad(lambda a: function(a).sum()))(x), 3 * x**2)
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert torch.allclose(jacobian(function)(x[0]), torch.diag(3 * x[0] ** 2))
    assert torch.allclose(
        torch.func.hessian(lambda a: function(a).sum())(x[0]), torch.diag(6 * x[0])
    )


def test_what_a_layer_reads_is_read_at_the_call():
    scale, given = np.ones(3), np.ones(3)
    function, x = layer(lambda a, b: a * b * scale), torch.ones(3, requires_grad=True)
    y = function(x, given)
    scale[:], given[:] = 2, 3
    y.sum().backward()
    assert x.grad.tolist() == [1, 1, 1]
    assert function(x, given).tolist() == [6, 6, 6]

    parameter = torch.nn.Parameter(torch.ones(3, 1))
    model = layer(lambda d: fq.FactorModel(parameter, factor_var=[1], specific_var=d).loadings)
    with pytest.raises(TypeError, match="Pass it as an argument"):
        model(x)


def test_memory_that_xla_would_refuse_is_copied(monkeypatch):
    handed, export = [], torch.Tensor.__dlpack__
    monkeypatch.setattr(
        torch.Tensor, "__dlpack__", lambda t, **k: handed.append(t) or export(t, **k)
    )
    pinned = torch.ones(3)
    monkeypatch.setattr(torch.Tensor, "is_pinned", lambda t: t.data_ptr() == pinned.data_ptr())
    for x in (torch.rand(8, 30)[1], torch.rand(5, 4).T[:, :1].T, torch.rand(1, 4).T, pinned):
        assert torch.allclose(layer(cube)(x), x**3)
        assert handed[-1].data_ptr() % 16 == 0
        assert handed[-1].stride() == torch.empty(x.shape).stride()


def test_results_are_on_the_device_of_the_tensors():
    """The second CPU device stands for a GPU that is JAX's default."""
    code = """
import jax, jax.numpy as jnp, torch
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_default_device", jax.devices()[1])
from factorqp_jax.bridges.torch import layer
seen, share = [], torch.from_dlpack
torch.from_dlpack = lambda array: seen.append(array.device.id) or share(array)
x, elsewhere = torch.ones(3, requires_grad=True), jax.device_put(jnp.arange(3.0), jax.devices()[1])
layer(jnp.round)(x).sum().backward()
layer(lambda a: jnp.ones(2))(x)
assert layer(lambda i: jnp.arange(4.0)[i])(torch.tensor([3, 1])).tolist() == [3, 1]
assert layer(lambda a: a * elsewhere)(x).tolist() == [0, 1, 2]
layer(lambda a: 2 * a)(1.0)
print(seen)
"""
    assert python(code) == "[0, 0, 0, 0, 0, 1]\n"


def test_a_result_outlives_the_copying_of_it(monkeypatch):
    shared, alive, share = [], [], torch.from_dlpack
    monkeypatch.setattr(torch, "from_dlpack", lambda a: shared.append(weakref.ref(a)) or share(a))
    monkeypatch.setattr(
        torch.cpu, "synchronize", lambda _: alive.extend(array() is not None for array in shared)
    )
    layer(lambda a: (a + 1, a + 2))(torch.ones(3))
    assert alive == [True, True]


def test_a_forked_worker_refuses():
    code = """
import os, signal, torch
from factorqp_jax.bridges.torch import layer
double = layer(lambda a: 2 * a)
double(torch.ones(1))
if not os.fork():
    signal.alarm(30)
    try:
        double(torch.ones(2))
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""
    assert "spawn" in python(code)


def test_a_layer_follows_its_rules_and_compiles_only_for_new_ones(compilations):
    def function(x):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda tangent, *_: slope * tangent)
        return jax.nn.relu(same(x))

    rule = layer(function)
    for slope in (1.0, 3.0, 1.0):
        compilations.clear()
        x = torch.ones((), requires_grad=True)
        rule(x).backward()
        assert x.grad == slope
    assert not compilations
