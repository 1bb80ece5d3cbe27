"""Lets a named tuple gain attributes, while it still unpacks into the fields that it had."""

import inspect
from typing import Any, TypeVar

import jax

T = TypeVar("T", bound=tuple[Any, ...])


def attached(fields: T, **attributes: Any) -> T:
    """Sets attributes of a new instance of a class that `with_attributes` has decorated."""
    vars(fields).update(attributes)
    return fields


def with_attributes(cls: type[T]) -> type[T]:
    """Decorates a subclass of a named tuple. Its own annotations name the added attributes.

    Each needs a default in the class, which is what an older pickle gives it. The attributes are
    children of the pytree, after the fields, and ``_replace`` keeps them.
    """
    named: Any = cls
    added = tuple(inspect.get_annotations(cls))
    names = (*named._fields, *added)

    def flatten(self: T) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    def build(**values: Any) -> T:
        attributes = {name: values.pop(name) for name in added}
        return attached(named(**values), **attributes)

    def replace(self: T, **changes: Any) -> T:
        return build(**{name: getattr(self, name) for name in names} | changes)

    named._replace = named.__replace__ = replace
    jax.tree_util.register_pytree_with_keys(
        cls, flatten, lambda _, children: build(**dict(zip(names, children, strict=True)))
    )
    return cls
