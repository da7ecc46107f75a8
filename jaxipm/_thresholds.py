"""Every threshold that pure JAX and the kernel both use, with the reason for its value.

The kernel's build writes this table as a header, in which `SHORT_STEP` is `kShortStep`. So it imports nothing of ours,
and a number has a decimal point unless it is a count. Sizes are in equilibrated units, where the data are of order one.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

INFINITY = 1e20  # A bound this far out on its open side is absent.

# Equilibration.

RUIZ_PASSES = 4  # Each takes the square root of a column's imbalance, so four bring 1e8 down to about three.
RUIZ_BALANCED = 0.25  # A column with this norm is left alone, so that well-scaled data take one pass.
LARGEST_VIOLATION = 100.0  # Of a row, at the origin. Past it x is rescaled, since the regularisation assumes |x| ~ 1.
LARGEST_SIDE = 1e30  # A scaled right side is capped here: it is as good as absent, and still finite in float32.
SMALL_COST = 1e-6  # A smaller cost is below float64's `resolution`, so the objective's floor is lowered to show it.

# Natural units, from the matrices.

FAINT = 1e-5  # Of its row's largest entry. Above this, Ruiz's units are near enough.
FAINT_BY_CHANCE = 2e-4  # This share of the nonzeros, and one more, mean nothing: ten times what a Gaussian matrix has.
EVEN_CURVATURE = 1e-6  # If all of Q's diagonal is within this of its largest, the units are sound, whatever is faint.
NEGLIGIBLE = 1e-8  # Rounding in place of a zero stays below this in units 1e8 apart. The first fit leaves it out.
FAINT_LEFT = 0.125  # Of the faint entries. A fit that leaves more may have made noise clear, and real entries faint.
FITTING_PASSES = 32  # Enough for units that are 1e16 apart.
FITTED = 0.02  # They end once no factor's fourth root changes by more.
WORTH_CHANGING = 4.0  # Of one variable against another, in a retry. Less is within the fit's own scatter.

# Newton units, from the active rows.

MOST_GROWTH = 1e6  # Of one variable against another. It brings 1e8 within reach, and leaves rounding in zeros small.
ROW_SHARE = 0.9  # Of a variable, that an active row determines. Less than one, since rows may repeat each other.
REPEATED_SHARE = 0.75  # Multiplies that in rounded rows which do. Three rows of rank two then determine two variables.
REPEATING = 1e-2  # A row does if it keeps this much of an irregular dual of about one. Others keep next to nothing.
GROWING_PASSES = 100  # Enough for variables that have just enough rows to grow by 1e4.

# New units, from a point.

UNEVEN_SIZES = 1e3  # A smaller ratio among the variables costs a Newton matrix under six digits, which it can spare.
WORTH_BALANCING = 256.0  # The same for the rows of one cone, whose ratio also enters the cone's own scaling.
LEAST_VARIABLE = 1e-6  # Relative to the smallest right side. A smaller x is taken for zero, not for a size to scale up.
CANCELLED_SIDE = 1e-2  # Of its terms. A symmetric cone's side that has cancelled to less is not scaled up any further.
SMALL_OBJECTIVE = 1e-3  # Terms this far below `|c| |x|` mean that only the smallest variables have a cost.

# Data that were rounded to float32.

FLOAT32_ROUNDING = 2.0**-22  # How far a sum may be from what was meant, relative to its terms: four roundings.
EXACT_BITS = 11  # Rounded entries fill their 23 bits, so a matrix whose entries all end by this bit was not rounded.
FIRST_RIDGE = 2.0**-24  # The first fraction by which Q's diagonal is enlarged: one rounding.
RIDGE_GROWTH = 8.0  # From one to the next, so that few factorisations are tried.
RIDGES = 4  # The last is 3e-5, which undoes the rounding of a singular Q of some thousands of variables.
CONE_WIDENING = 2.0  # Roundings by which a cone is widened: one for its first row, and one for the others.
ROUNDED_MARGIN = 4.0  # A Farkas margin within this many roundings of its terms is not a real conflict.
ROUNDED_DISAGREEMENT = 10.0  # The same for what the polish leaves in dependent rows, which may add up along them.
LARGE_DUALS = 100.0  # Duals this far above the costs are worth one factorisation, to see whether rounding made them.
LARGE_SUPPORT = 1e4  # So are terms of `b'y` this far above the objective's, which rounding then moves by 0.2%.
RANK_SHIFT = 1e-4  # That factorisation's, in an inequality's 1e-8. It takes a singular value below 1e-6 for zero.
ROUNDED_DUALS = 0.1  # Rounding made the duals if this fraction of them combines the rows to zero.
SOFT_SHARE = 0.5  # Of its allowance, by which a step may aim to miss an equality. That is twice what rounding leaves.
MOST_DUAL_GROWTH = 100.0  # Of `allowance'|y|` in a polish. More means that rounding took the place of an active row.

# The test of optimality.

RESIDUAL_IN_GAP = 1e-3  # Of `|x|'|dual residual|`. Along a curved boundary that sum's terms cancel in the gap itself.
COMPONENTWISE_WEIGHT = 1e-2  # An iterate's componentwise residuals may be 100 tol, since its steps are only normwise.
MET_WEIGHT = 1e-4  # Of residuals that meet tol, in ranking iterates. Complementarity then decides, as the polish needs.
HIDDEN_ERROR = 100.0  # In units of tol: the same limit, on the residual of a cone once it is balanced.
OBJECTIVE_AGREEMENT = 10.0  # Between two attempts, in units of sqrt(tol), the error that the first may have had.
STALLED_POLISH = 1e-12  # A polish that stalls counts only at this error, since a wrong active set can stall within tol.

# Certificates.

CERTIFICATE_REACH = 10.0  # Forgiven rounding must not undo a proof for any x up to this times the least feasible size.
COLUMN_ALLOWANCE = 30.0  # In a column's own roundings. Its residual includes its cost, which need not be as small.
STOPPED_RAY = 1e-4  # A ray's residual if Q's rounding cut it short: iterates stop near 1 / sqrt(rounding).
CANCELLED = 1e-2  # What a row or column of a certificate may keep of its own terms. In a false one it keeps them all.
DROP_EXPONENTS = (0.4, 0.6, 0.8)  # Entries below `error^k` are dropped. Those outside a proof are near `error^0.5`.
DOMINANT_DUALS = 5e-4  # Of the largest. What rounding leaves of dependent rows needs duals 1e7 times the others.
FARKAS_SUPPORT = 100.0  # In certificate tolerances. Iterates leave about one in a row that is outside the conflict.
FARKAS_CLEAR = 10.0  # The least ratio of margin to residual for projecting the duals, which moves the margin by that.

# Starting points.

FAR_SIDE = 1e3  # A right side this many times the least feasible size of x is a loose bound, and must not attract x.
START_CLEARANCE = 1e-2  # The least slack and dual: a start nearer the boundary allows only short steps.
LEAST_COLD = 1e-4  # The cold point's least weight beside a warm one, which keeps that off the boundary.
MOST_COLD = 0.5  # A warm point with a larger error is no better than the cold one.

# Steps.

CORRECTOR_WEIGHT = 2.0  # The corrector has weight min(1, 2 alpha), for the affine step alpha, or iterates can cycle.
STEP_CAUTION = 0.1  # For the same reason, the step fraction is multiplied by `1 - 0.1 (1 - alpha)`.
INDICATOR_FALL = 0.3  # A step that leaves more of a row's `s * z` was mostly centring, and says little of that row.
PIVOT_ROUNDING = 4.0  # In units of eps: what rounding may take from a pivot, and so is added to it.
SHIFT_GROWTH = 30.0  # Of the regularisation, after a factorisation fails: a few tries then span many decades.

# When to stop, to polish and to try again.

SHORT_STEP = 1e-6  # A shorter step changes no digit that matters, and counts as wasted.
PATIENCE = 5  # Wasted steps in a row before a run has stalled: enough for the regularisation to grow by 1e7.
LAST_PATIENCE = 2  # The same once tol is met, when more steps serve only the polish.
FIRST_POLISH = 2e-4  # The error from which a QP's active set can nearly always be read, and so is worth a polish.
NEXT_POLISH = 1e-3  # The fall in the error before a polish is tried again: one or two steps.
LAST_GOAL = 1e-6  # In units of tol. By default that is 1e-14, where steps gain no more.
POLISH_ROUNDS = 6  # Guesses of a QP's active set. They settle in two or three, or else cycle.
LONG_RUN = 50  # A run that ends sooner as `MAX_ITER` was cut short by the user, and is not tried again.
ATTEMPTS = 6  # Enough for two changes of units, forgiving the rounding, and both shorter steps.
SHORTER_STEPS = 0.8  # Multiplies the step fraction of a cone program that failed, to keep it nearer the central path.
LEAST_STEP_SCALE = 0.7  # So that this is done at most twice.

# The polish.

NEARLY_ORTHOGONAL = 0.03  # Below this cosine, a cone's s and z are both taken to be nonzero, on their boundaries.
SETTLED_MOVE = 1e-5  # Of a variable. Newton's method converges quadratically, so after this step it is exact.
ALONG_FACE = 1e-7  # A step that moves the active rows by less, relative to its length, keeps them: about sqrt(eps).
BLOCKING = 1e-6  # A row blocks that step only if it moves by clearly more.
JUST_PAST = 1e-9  # How far past that row the step goes: above a dual that is dropped as negligible, and below tol.

# Refinement, at a solution.

REFINEMENT_STEPS = 30  # Conjugate residuals need one for each direction that the regularisation distorts.
LEAST_FALL = 0.1  # The fraction of the squared residual that a step must remove. Less means a singular system.
CLEAR_FALL = 1e-2  # What another factorisation must leave of it, to be kept: it inflates a singular system's solution.
REFINEMENT_NOISE = 64.0  # A polish's residual within this factor of its goal is rounding, which no refinement removes.
SHARPER = 1e5  # Divides the rows' regularisation on a second try. Their weights of 1e13 then leave Q three digits.
USUAL_AIM = 1e-15  # Of a derivative's residual, which is normwise, while a chain of rows may make its entries uneven.
THOROUGH_AIM = 1e-24  # The same if the matrices have faint entries.
UNMET_RESIDUAL = 1e-9  # A derivative that leaves more in independent active rows may be far off, and becomes NaN.
ALLOWANCE_SHIFT = 32.0  # A forgiven row's regularisation, in allowances: enough to dominate what rounding made of it.
EQUALITY_SHIFT = 0.0625  # Any rounded equality's, in roundings, so that dependent ones do not get huge duals.
IMPURE_DIRECTION = 4.0  # A step along dependent rows holds a little of the others, and cancels this much less well.
NORMAL_ERROR = 10.0  # A curved cone's normal is known only to about this many times the residual of the point.
MOST_NORMAL_ERROR = 1e-4  # Far from the solution, normals that differ by more are still not taken to be dependent.

# Ties, and duals that are not unique.

LEAST_METRIC = 1e-4  # Of a variable, beside the largest. Times sqrt(eps), it must stay well above the rounding.
SHARP_METRIC = 1e-3  # Of every variable, if the filter took a small singular value for a tie. It then resolves 3e-5.
CLEAR_OF_ROUNDING = 400.0  # The filter's edge, over what rounding gave a singular Q. Its fourth power leaves 1e-8.
TYPICAL_STEPS = 4  # Each misses the direction in which the duals matter about once in a hundred problems.
DUAL_PIVOTS = 100  # Each takes one dual to zero or lets one rise again, so this allows for dozens of contacts.
LEAST_CURVATURE = 1e-12  # Along a typical step. If the active rows fix x, the regularisation leaves about 1e-16.
LEAST_DUAL_SLOPE = 1e-5  # Of the curvature's gradient. With independent rows, a regularised solve leaves less of it.
TOUCHING = 1e-9  # A slack this near its boundary, relative to its size, is on it: below tol, and far above rounding.
VALID_DUALS = 1e-3  # Of a column's terms: ten times the angle below which the regularisation takes rows for dependent.
ABSENT_SHIFT = 1e12  # Multiplies a row's regularisation of 1e-8, so that it has no weight beside the others.

# Smoothing.

CENTRING_STEPS = 80  # Enough to find the rows that have no interior, in about thirty, and to start again.
CENTRING_FRACTION = 0.95  # Of the way to the boundary. The goal is well inside, so a longer step gains nothing.
COLLAPSE_GROWTH = 30.0  # A row with no interior has a dual that grows without end. An ordinary one changes by less.
COLLAPSED_SLACK = 10.0  # Its slack is also within this factor of the primal residual, which is all that opens it.
PINNED_DUAL = 10.0  # Its dual restarts at this times the others, so that it stays positive as the duals adjust.
PINNED_SHRINK = 0.2  # Each step aims at this fraction of its `s * z`, which leaves room for a full step.

# The projection onto an exponential or a power cone.

BISECTIONS = 10  # They narrow the reach below to about 0.1, from which Newton's method converges,
ROOT_STEPS = 4  # and this many of its steps double one digit to sixteen.
EXPONENTIAL_REACH = 48.0  # Of the angle. Past it, exp(-angle) is lost in rounding, and the equation is linear.
EXPONENTIAL_FARTHEST = 1e15  # Its bracket ends here, about 1 / eps, so that it stays finite.
POWER_REACH = 64.0  # The same for the power cone's logit,
POWER_FARTHEST = 1e9  # which is large only for an exponent within 1e-7 of zero or one.


class Regularisation(NamedTuple):
    """What is added to the Newton system so that it has Cholesky factors.

    These shifts are for duals and primals of one size. The `primal_weight`, their typical ratio, multiplies those that
    act on x and divides those that act on the duals. The `shift_factor` enlarges them all after a factorisation fails.
    """

    primal: float  # Added to Q's diagonal, for singular Q.
    equality: float  # For dependent rows of A.
    inequality: float  # Caps the weight z / s at its reciprocal.
    augmentation: float  # The weight of A'A beside Q, for variables that only A determines.
    separable: float  # In place of `primal` where A'A would fill in a diagonal Q, and so is left out.


@dataclasses.dataclass(frozen=True)
class Precision:
    """The thresholds that depend on the floating type. The kernel computes in float64."""

    eps: float
    tol: float  # The default tolerance: about sqrt(eps), which interior steps reach reliably.
    exact: float  # The error at which a polished point cannot be improved: the rounding of a long sum.
    resolution: float  # A sum is measured against this fraction of its terms at least, so that tol of it is above eps.
    certificate: float  # The relative residual of a certificate. It is fixed, so that a loose tol proves nothing false.
    last_ray: float  # That of a ray once the iterations have run out, since x can grow only until rounding stops it.
    margin: float  # The most by which a certificate's residual may erode what it proves.
    flat: float  # The relative size of Qx along a ray, which shrinks more slowly than its other residuals.
    indefinite: float  # A relative negative curvature up to this is the rounding of forming Q.
    dependent: float  # Rows are dependent if a combination leaves this fraction of its terms, below what is resolved.
    largest_penalty: float  # After scaling: the steps can still reach duals of this size.
    interior: Regularisation  # For steps from inside the cone. They are not refined, so the shifts are near eps.
    boundary: Regularisation  # For systems at a solution, which are refined: an active row's weight is 1 / sqrt(eps).
    mild: Regularisation  # For those systems again, if the rounding of such weights hid a weak curvature.


FLOAT64 = Precision(
    eps=2.0**-52,
    tol=1e-8,
    exact=1e-13,
    resolution=1e-6,
    certificate=1e-8,
    last_ray=1e-6,
    margin=1e-4,
    flat=1e-7,
    indefinite=1e-10,
    dependent=1e-10,
    largest_penalty=1e20,
    interior=Regularisation(primal=1e-13, equality=1e-14, inequality=1e-11, augmentation=1e-4, separable=1e-10),
    boundary=Regularisation(primal=1e-11, equality=1e-13, inequality=1e-8, augmentation=1e2, separable=1e-8),
    mild=Regularisation(primal=1e-14, equality=1e-13, inequality=1e-3, augmentation=1.0, separable=1e-14),
)
FLOAT32 = Precision(
    eps=2.0**-23,
    tol=1e-4,
    exact=1e-6,
    resolution=0.1,
    certificate=3e-5,
    last_ray=3e-4,
    margin=1e-2,
    flat=1e-3,
    indefinite=2e-5,
    dependent=1e-6,
    largest_penalty=1e8,
    interior=Regularisation(primal=1e-7, equality=1e-7, inequality=1e-5, augmentation=1e-1, separable=1e-5),
    boundary=Regularisation(primal=1e-6, equality=1e-7, inequality=1e-4, augmentation=1e1, separable=1e-4),
    mild=Regularisation(primal=1e-7, equality=1e-7, inequality=1e-2, augmentation=1.0, separable=1e-7),
)


def precision_of(dtype: Any) -> Precision:
    return {"float64": FLOAT64, "float32": FLOAT32}[np.dtype(dtype).name]
