"""Every threshold that both engines use. The kernel's build makes a header of this file.

So it imports only the standard library.
"""

from typing import Any, NamedTuple


class Thresholds(NamedTuple):
    # These depend on the float type.
    eps: float
    tol: float  # the default tolerance
    polish: float  # iteration aims at this fraction of the tolerance
    snap: float  # a value this close to a bound, relative to the largest, is put on it
    negligible: float  # a diagonal this far below its factor variance is treated as zero
    riskless: float  # a variance this far below the mean sets no scale
    first_proximal: float  # the proximal level to begin with, where there is only one row
    least_proximal: float  # the smallest level that the Hessian can resolve
    hedge_cap: float  # the gross risk that scales an error in θ is at most this times the net risk
    ray: float  # the relative error allowed in a proof of infeasibility or unboundedness
    ridge_passes: int  # the ridge regressions that make one regression across assets

    # The proximal term
    first_proximal_with_rows: float = 0.03
    proximal_decay: float = 0.03  # from one round to the next
    goal_by_level: float = 1e-2  # a round with the term aims at this share of its level
    goal_by_residual: float = 1e-3  # and at no more than this share of the last residual

    # The end of iteration
    progress: float = 0.5  # a residual counts as progress below this share of the best
    settled: float = 16  # below so many eps, one step without progress ends a round
    patience_when_close: int = 5  # steps without progress allowed once the residual is below √eps
    patience: int = 50  # steps without progress allowed at a larger residual
    idle_rounds: int = 4  # rounds without progress that end the solve

    # The length of a step
    reached: float = 4  # a multiplier within so many eps of its penalty is put on it
    window: float = 0.1  # a shortened step ends where the slope has shrunk to this share
    longest_step: float = 4  # the longest step, as a multiple of the Newton step
    short_of_edge: float = 0.99  # a long step uses at most this share of the multipliers' room

    # The damping of rows that too few weights are free to move
    damping_fall: float = 10  # the damping is divided by this after a full step
    damping_rise: float = 2  # and multiplied by this after a shorter one
    most_damping: float = 1e3  # the damping never exceeds so many typical curvatures
    jitter_rise: float = 16  # the jitter grows by this factor when rounding spoilt the Hessian
    least_pivot: float = 8  # in eps, relative to its diagonal entry

    # The certificate
    least_share: float = 1e-3  # vanishing terms count as those of this share of the portfolio
    multiplier_cap: float = 30  # multipliers raise a gradient's scale to at most so many averages
    snap_influence: float = 10  # no weight is snapped whose loadings are this many typical ones
    weight_rounding: float = 4  # in eps: a curve's slope is read this far to each side
    infeasible_margin: float = 4  # a proof of infeasibility must hold by so many times `ray`
    unbounded_margin: float = 10  # a proof of unboundedness may miss by so many times `ray`

    # The relaxation of a problem in pieces
    sufficient_rise: float = 0.05  # the share of what its slope promises that a step must gain
    settled_slope: float = 1  # the temperature falls once the slope is below this times it
    cooling: float = 0.25  # the temperature falls to this share
    near_cutoff: float = 0.1  # the bound is wanted within this share of its way to the cutoff
    roughest: float = 1e-3  # the bound is always wanted within this share of its size
    relaxation_passes: int = 150  # the most evaluations of the dual

    # Derivatives
    dependent_row: float = 64  # in eps: a row whose pivot shrinks to this repeats others
    max_refinements: int = 20  # the most corrections of one linear solve
    refined: float = 0.75  # refinement ends at a relative change of eps to this power
    refinement_stall: float = 0.9  # it also ends at a change above this share of the last

    # Regressions across assets
    constant_exposure: float = 256  # in eps: exposures that vary by less are those to a market


FLOAT64 = Thresholds(
    eps=2.0**-52,
    tol=1e-10,
    polish=1e-4,
    snap=1e-13,
    negligible=1e-12,
    riskless=1e-20,
    first_proximal=1e-8,
    least_proximal=1e-13,
    hedge_cap=1e5,
    ray=1e-10,
    ridge_passes=3,
)
FLOAT32 = Thresholds(
    eps=2.0**-23,
    tol=1e-5,
    polish=2e-2,
    snap=5e-7,
    negligible=1e-7,
    riskless=1e-8,
    first_proximal=1e-4,
    least_proximal=1e-5,
    hedge_cap=300,
    ray=2e-6,
    ridge_passes=6,
)
OUTLIER = 1e3  # a size this far above the ordinary ones sets no scale
ROUNDING = 2e-5  # how far rounding to six digits can move a correlation matrix
LEAST_CORRELATION_PIVOT = 8  # in eps: below it, the rest of V is noise
LEAST_GAP = 16  # in eps of the largest: eigenvalues that are closer count as equal
MOST_PERIODS = 50  # of a plan
IMPACT_STEPS = 40  # the most times that a chain with market impact is solved for one response
IMPACT_TRUST = 1.6  # its impact is replaced by a tangent once a step changes it by less than this
BARRIER_STEPS = 6  # Newton steps for the root of a barrier between two ends
CURVE_STEPS = 10  # Newton steps for the root of several curves together


def thresholds(dtype: Any) -> Thresholds:
    return FLOAT64 if dtype == "float64" else FLOAT32
