"""Ends a sweep once the means of some figures are known well enough."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from factorqp_jax.inputs.conversion import warn
from factorqp_jax.sweeps.summary import NO_MOMENTS, figure_moments


class Precision:
    """The standard errors that ``until`` asks for, and running moments of those figures."""

    def __init__(self, until: Mapping[str, float] | None, figures: Mapping[str, Any]) -> None:
        if until is not None and (not isinstance(until, Mapping) or not until):
            raise TypeError(
                f"until is {until!r}, but expected a dict from figures to standard errors"
            )
        self.targets = dict(until or {})
        for name, target in self.targets.items():
            if name not in figures:
                raise ValueError(
                    f"until names {name!r}, which the sweep does not keep. It keeps "
                    f"{', '.join(figures)}"
                )
            if not isinstance(target, numbers.Real) and getattr(target, "shape", None) != ():
                raise TypeError(f"until[{name!r}] is {target!r}, but expected one number")
            if not float(target) > 0:
                raise ValueError(f"until[{name!r}] is {target}, but expected a positive number")
        self._moments = dict.fromkeys(self.targets, NO_MOMENTS)

    def add(self, figures: Mapping[str, np.ndarray]) -> None:
        """Takes in the figures of some more scenarios."""
        for name, so_far in self._moments.items():
            self._moments[name] = so_far.merge(figure_moments(figures["status"], figures[name]))

    def _unmet(self) -> dict[str, float]:
        """The largest standard error of each figure that is not yet within its target."""
        errors = {n: float(np.max(m.standard_error())) for n, m in self._moments.items()}
        return {name: error for name, error in errors.items() if not error <= self.targets[name]}

    @property
    def reached(self) -> bool:
        return bool(self.targets) and not self._unmet()

    def warn_if_unmet(self, count: int) -> None:
        for name, error in self._unmet().items():
            advice = "Raise count"
            if np.isnan(error):
                advice = "It takes two scenarios that did not fail, and finite values in all those"
            warn(
                f"After all {count:,} scenarios, the standard error of {name} is {error:.3g}, "
                f"where until asks for {self.targets[name]:.3g}. {advice}"
            )
