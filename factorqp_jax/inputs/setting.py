"""What a backtest or a resample tells the calls inside it, which see only plain arrays.

It is a JAX context, so it is part of the key of every compiled function that is called within it.
"""

from typing import Any, NamedTuple

import jax

from factorqp_jax.inputs.labels import Labels


class Setting(NamedTuple):
    assets: Labels | None = None  # the order that plain arrays have
    # An asset whose history ends in this many missing returns has stopped trading. The number is 0
    # where the dates are in no order, and None where they are not known.
    stale_after: int | None = None
    backtest: bool = False
    path_assets: Labels | None = None  # The columns of the paths that a sweep is drawing.


_context: Any = jax.make_user_context(Setting())


def current() -> Setting:
    return _context.value


def within(**changes: Any) -> Any:
    return _context(current()._replace(**changes))
