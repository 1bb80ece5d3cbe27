"""What a fit returns."""

from typing import Any, NamedTuple

from jax import Array

from factorqp_jax.support.tuples import with_attributes


class FitState(NamedTuple):
    """All that a fit needs to go on, other than its parameters. Pass it to ``fit`` as it is."""

    optimizer: Any  # The optax optimiser's state.
    step: Array  # The steps taken so far.
    key_data: Array  # The key that the fit was given.
    best: Any  # The parameters that had the least validation loss, or None without validation.
    best_loss: Array
    best_step: Array


class _FitFields(NamedTuple):
    params: Any
    losses: Array
    failures: Array


@with_attributes
class Fit(_FitFields):
    """The trained parameters, and a record of each step. It unpacks into the first three.

    The records cover the steps of this call. They end where ``patience`` ended it, except under
    ``jit`` or ``vmap``, where the later losses are NaN.

    Attributes:
        params: the parameters after the last step, in the form in which they were given.
        losses: the mean loss before each step, over the periods that were not left out.
        failures: how many periods each step left out.
        state: what ``fit`` needs, beside ``params``, to go on exactly.
        best_params: the parameters that had the least validation loss, in this call or one that
            it continues. Without validation they are ``params``.
        validation_losses: the mean loss of the validation periods before each step, or ``None``.
        missing: at each step, how many returns of held assets were missing and counted as zero.
    """

    state: FitState | None = None
    best_params: Any = None
    validation_losses: Array | None = None
    missing: Array | None = None
