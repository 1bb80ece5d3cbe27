"""Gives values that were computed without derivatives a rule for them.

`jax.custom_jvp` would do this, but `lax.scan` drops its rule when differentiated a second time,
and the Hessian is then silently wrong. A primitive keeps its rule under every transformation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


class Change(NamedTuple):
    """A tangent of the inputs. Its leaves are ``None`` where they are known to be zero."""

    tree: Any
    leaves: list[Any]
    dots: list[Any]

    @property
    def tangents(self) -> Any:
        return self.tree.unflatten(self.dots)

    def push(self, function: Callable[[Any], Any]) -> Any:
        """The tangent of ``function(inputs)``. No work is spent on the inputs that stand still."""

        def moved(changed: list[Any]) -> Any:
            return function(
                self.tree.unflatten(
                    a if b is None else b for a, b in zip(self.leaves, changed, strict=True)
                )
            )

        moving = [
            None if dot is None else leaf for leaf, dot in zip(self.leaves, self.dots, strict=True)
        ]
        return jax.jvp(moved, [moving], [self.dots])[1]


def attach(rule: Callable[[Any, Any, Change], Any], inputs: Any, values: Any) -> Any:
    """``values``, whose tangent is ``rule(inputs, values, change)``.

    The rule must be linear in the change and must not close over traced arrays.
    """
    leaves, tree = jax.tree.flatten(inputs)
    results, result_tree = jax.tree.flatten(values)

    def flat_rule(leaves: list[Any], results: list[Any], dots: list[Any]) -> list[Any]:
        change = Change(tree, leaves, dots)
        inputs, values = jax.tree.unflatten(tree, leaves), jax.tree.unflatten(result_tree, results)
        return jax.tree.leaves(rule(inputs, values, change))

    results = jax.lax.stop_gradient(results)
    return jax.tree.unflatten(
        result_tree, _attach.bind(*leaves, *results, rule=flat_rule, count=len(leaves))
    )


def _jvp(primals: Any, tangents: Any, *, rule: Any, count: int) -> Any:
    results = _attach.bind(*primals, rule=rule, count=count)
    dots = [None if isinstance(dot, ad.Zero) else dot for dot in tangents[:count]]
    return results, rule(list(primals[:count]), results, dots)


def _batch(operands: Any, axes: Any, *, rule: Any, count: int) -> Any:
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    results = [
        jnp.broadcast_to(a, (size, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(operands[count:], axes[count:], strict=True)
    ]
    batched = jax.vmap(rule, (list(axes[:count]), 0, list(axes[:count])))
    return _attach.bind(*operands[:count], *results, rule=batched, count=count), [0] * len(results)


def _values(*operands: Any, rule: Any, count: int) -> Any:
    return list(operands[count:])


_attach = Primitive("attach")
_attach.multiple_results = True
_attach.def_impl(_values)
_attach.def_abstract_eval(_values)
mlir.register_lowering(_attach, lambda _, *operands, **params: _values(*operands, **params))
ad.primitive_jvps[_attach] = _jvp
batching.primitive_batchers[_attach] = _batch
