import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorqp_jax.support.products import on_both_sides

RNG = np.random.default_rng(0)
GIVEN = tuple(RNG.normal(size=(3, *shape)) for shape in ((2, 4), (2, 5), (4, 5)))


def loss(products, left, right, x):
    first, second = products(left, right, x)
    return jnp.sum(jnp.sin(first)) * jnp.sum(jnp.cos(second))


def over(axes):
    def transform(f):
        def total(*given):
            parts = [a[0] if axis is None else a for a, axis in zip(given, axes, strict=True)]
            return jax.vmap(f, axes)(*parts).sum()

        return jax.grad(total, 2)(*GIVEN)

    return transform


def at_one(derivative):
    return lambda f: derivative(f)(*(a[0] for a in GIVEN))


TRANSFORMS = {
    "in x": at_one(lambda f: jax.grad(f, 2)),
    "in all": at_one(lambda f: jax.grad(f, (0, 1, 2))),
    "forward over reverse": at_one(lambda f: jax.jacfwd(jax.grad(f, 2), (0, 2))),
    "reverse over reverse": at_one(lambda f: jax.jacrev(jax.grad(f, 2), (0, 2))),
    "reverse over forward": at_one(lambda f: jax.jacrev(jax.jacfwd(f, 2), 2)),
    "a batch": over((0, 0, 0)),
    "a shared x": over((0, 0, None)),
    "shared sides": over((None, None, 0)),
}


@pytest.mark.core
@pytest.mark.parametrize("name", TRANSFORMS)
def test_derivatives_are_those_of_the_plain_products(name):
    found, wanted = (
        jax.tree.leaves(jax.jit(lambda p=p: TRANSFORMS[name](jax.tree_util.Partial(loss, p)))())
        for p in (on_both_sides, lambda left, right, x: (left @ x, right @ x.T))
    )
    for a, b in zip(found, wanted, strict=True):
        assert_allclose(a, b, atol=1e-12)
