"""The solver's state.

The variables x and the rows' slacks s are one vector ``v = (x, s)``; an equality's slack is
fixed. Each finite limit of an entry that is not fixed is a *bound*, with a distance
``d = sign * (v - limit)`` and a multiplier z. The Lagrangian is ``f + y'(c - s) - z'd``.
Everything here is in the scaled problem unless it says otherwise.
"""

from pdip_numba._native import Floats, Indices, Record
from pdip_numba.callbacks._interface import Model, Request
from pdip_numba.ipm._codes import Approach, Cause, Moment, Phase, Stage
from pdip_numba.linalg._interface import Factorization, Matrix


class Settings(Record):
    """The options; see `Options` for their meanings. Never written to during a solve."""

    tol: float
    max_iter: int
    time_limit: float
    mu_init: float  # 0 if none was given
    infinity: float  # a limit this large is open
    keeps_start: bool  # if it is inside the bounds, since a small move may leave its basin
    observed: bool  # pause after every iteration
    mips: bool
    step_control: bool
    max_reductions: int
    cost_mult: float
    feastol: float
    gradtol: float
    comptol: float
    costtol: float
    disabled: int  # a sum of `Safeguard` values


class Point(Record):
    v: Floats
    y: Floats
    d: Floats
    z: Floats
    logarithms: float  # the sum of ln d, or NaN until the merit has needed it
    f: float
    c: Floats
    values: Floats  # f and then c, unscaled, as the callbacks gave them


class Bounds(Record):
    count: int
    index: Indices  # into v
    sign: Floats  # 1 for a lower limit, -1 for an upper one
    limit: Floats
    lower: Floats  # of every entry of v
    upper: Floats
    fixed_variables: int


class Scaling(Record):
    objective: float  # negative when maximising
    rows: Floats
    variables: Floats  # the size of each; x stays unscaled, and lengths are measured in these
    units: Floats  # of each variable: the user's 1, unless it started tiny and has stayed so
    magnitudes: Floats  # the part of each size that follows a large value
    small_variables: int  # those whose unit is under 1
    enlarged_rows: int
    is_flat: bool  # the objective has been constant so far, so any feasible point will do
    pending: bool  # the derivatives at the start are yet to be seen


class FixedEntries(Record):
    """Those of a pattern's entries that belong to fixed variables, in order."""

    count: int
    position: Indices


class Derivatives(Record):
    gradient: Floats
    jacobian: Floats
    hessian: Floats
    lagrangian: Floats  # the gradient of f + y'(c - s) with respect to v
    fixed_in_jacobian: FixedEntries
    fixed_in_hessian: FixedEntries


class Layout(Record):
    """The Newton system's matrix, and the maps that fill it."""

    matrix: Matrix
    row_position: Indices  # the unknown of each row, or CONDENSED
    hessian_position: Indices
    product_position: Indices  # for each condensed row, each pair of its entries


class System(Record):
    """The reduced Newton system."""

    condensed: Layout  # the primary back end's
    in_use: Layout  # the active one's
    primary: Factorization
    rescue: Factorization  # the primary again, where there is no other
    active: Factorization
    primal: int  # the number of unknowns before the rows'
    inverse_distance: Floats
    slack_inverse: Floats  # 1 / (Ss + delta) for each row, and 0 for an equality
    barrier: Floats  # the sum of z / d for each entry of v
    diagonal: Floats  # what is added to the Hessian, and for each row what is subtracted
    force: Floats  # minus the gradient of the barrier Lagrangian with respect to v
    rhs: Floats
    solution: Floats
    residual: Floats
    delta: float  # the shift that corrects the inertia
    floor: float  # a tiny shift that is always there
    perturbation: float  # added to the factorised matrix alone; refinement takes it out again
    error: float  # the relative residual of the last step
    is_accurate: bool  # the last solution needed no refinement


class Step(Record):
    v: Floats
    y: Floats
    d: Floats
    z: Floats
    target: Floats  # what each product d z should become
    gap: Floats  # sign * (v - limit) - d, which only MIPS lets differ from 0
    row_rhs: Floats
    primal_length: float
    dual_length: float
    backtracks: int
    slope: float  # of the merit along it
    refused_length: float  # the last that the search refused


class Sizes(Record):
    """The magnitudes of the problem's terms at the point, by which its errors are judged."""

    lagrangian: float  # of all that is summed in it
    slope: float  # the largest entries of the gradient
    curvature: float  # and of the Hessian
    multiplier_terms: Floats  # for each variable: the magnitudes summed in its entry of J'y,
    curvature_terms: Floats  # those summed in its entry of H x,
    root_curvature: Floats  # how strongly the Lagrangian curves in it,
    column: Floats  # and how strongly it acts on the problem
    row_terms: Floats  # for each row: the magnitudes summed in its entry of J x,
    row_slope: Floats  # and its largest derivative
    largest_effect: Floats  # so far, of each variable on the objective and of x on each row


class Errors(Record):
    primal: float  # these three are what `tol` applies to
    dual: float
    complementarity: float
    dual_but_for_rounding: float
    is_noisy: bool  # differences are too coarse to tell a solution
    violation: float  # of the user's rows, unscaled
    residual: float  # these three are scaled norms that steer the method
    stationarity: float
    average_product: float
    unit: float  # the amount of the objective that counts as 1
    noise: float  # how much rounding can change the Lagrangian
    dual_residual: Floats
    cost_change: float  # MIPS's fourth condition
    previous_objective: float


class Control(Record):
    """The parameters of the current subproblem."""

    mu: float
    rho: float  # of the restoration phase
    sigma: float  # the merit's weights: on |r|^2 / 2,
    estimate: Floats  # and on r
    adaptive: bool  # mu is chosen by the predictor, not by the monotone rule
    phase: Phase
    quasi_newton: bool  # the Hessian comes from updates
    keeps_gradient: bool  # these need not be evaluated at this point
    keeps_jacobian: bool
    keeps_hessian: bool
    is_provisional: bool  # the derivatives here are too inexact to confirm a solution
    may_be_saddle: bool  # of a quasi-Newton run
    hessian_age: float  # how far x has moved since it was evaluated; infinite if it is due
    row_rho: Floats  # what each row has in the Newton system, in either phase
    least_rho: Floats
    relaxation: float
    least_delta: float
    last_delta: float


class Progress(Record):
    """What one attempt remembers of its own progress."""

    iteration: int
    reference_error: float  # for the adaptive barrier rule
    slow_iterations: int
    best_residual: float  # for entering the restoration phase
    unimproved: int
    blocked_steps: int
    target: float  # the residual at which that phase ends,
    newton_mu: float  # and mu before it
    acceptable_iterations: int  # for giving up
    idle_iterations: int
    idle_objective: float
    idle_residual: float
    best_error: float
    first_objective: float  # for the objective's unit; both are unscaled
    variation: float
    distance: float  # of x from the origin, when growth was last looked for
    retreats: int
    escapes: int
    escaped_from: float  # the objective there, unscaled
    acceptable_error: float  # the least so far


class Noise(Record):
    """What has been measured of the noise in the user's functions, unscaled."""

    level: float  # in the Lagrangian; 0 while rounding explains all
    table: Floats  # values along a line, one set for each point
    direction: Floats  # from one of those points to the next
    measured_at: int  # the iteration, and the objective then
    objective: float
    first_objective: float  # of the whole run
    lost_steps: int  # in a row, that had less to gain than can be told
    first_lost: float  # the objective and the dual error before those
    first_error: float
    linear_steps: int  # in a row, over which the objective changed as its gradient said
    linear_row_steps: int
    has_overshot: bool  # a quasi-Newton step was far too long
    is_kinked: bool  # the objective was found to have a kink here


class GivenHessian(Record):
    """What is known of a Hessian that the user gave."""

    may_be_dropped: bool  # Python can put an approximation in its place,
    misleads: bool  # and is asked to
    last_error: float
    slow_steps: int
    denials: int  # by the functions' values, in a row


class Exploration(Record):
    """An orthonormal basis of the directions that steps have taken. Empty if it is not needed."""

    basis: Floats
    rank: int
    curvature: Floats  # the factor of the Hessian in the other directions


class Bundle(Record):
    """Gradients sampled around a kink. Empty if there is no use for them."""

    count: int
    gradient: Floats  # the latest
    steps: Floats  # for each, the steepest descent within the active limits
    products: Floats  # the Cholesky factor of their products in pairs, shifted
    weights: Floats  # of the shortest convex combination
    slopes: Floats  # the weights of the shortest affine combination


class Kinks(Record):
    """The smoothing of a traced model's kinks."""

    is_wanted: bool  # in this run; `Request.smoothing` is not empty while it is in force
    obstructions: int
    attempts: int
    width: float  # of each kink, as a share of its scale
    predicted_reduction: float  # the gain that the last step predicted
    smoothing: Floats
    scale: Floats
    argument: Floats  # at the point, and at the one before
    before: Floats


class Best(Record):
    """The best point of all attempts: the feasible one of least objective, or the least violated.

    Objectives are unscaled, and negated when maximising.
    """

    output: Floats
    is_current: bool  # it is `ws.point`, and is written to `output` only when that is left
    objective: float
    violation: float  # infinite while there is no point
    is_feasible: bool
    gained_at: int  # the last iteration that improved on it by much
    resumed_at: int  # `gained_at` when an attempt last started from it
    record: float  # a success must be no worse than this: a feasible start, or an attempt's end
    record_violation: float
    # The latest iterate, unless an earlier one is as good in both objective and violation.
    latest_objective: float
    latest_violation: float
    has_earlier: bool  # it is such an earlier one, and is in `earlier`
    earlier: Floats


class Run(Record):
    inputs: Floats  # unscaled; `_inputs` names its parts
    warm: Floats  # unscaled starting z and y; z is used only if `is_warm`
    is_warm: bool
    output: Floats
    stage: Stage
    moment: Moment
    status: int  # a `Status`, or RUNNING
    cause: Cause
    function: int
    index: int
    interruption: int  # the `Outcome` of a callback that needs Python's attention, or 0
    iteration: int
    attempt: int
    approach: Approach
    fresh_starts: int
    rows_conflict: bool  # they are linear, and an attempt's multipliers all but proved it
    failure: int  # the `Status` and `Cause` to give if no attempt reaches a verdict
    failure_cause: Cause
    time: float
    deadline: float
    pause_at: float


class PlugIns(Record):
    """Addresses; 0 for one that is not needed. See `_plug_ins`."""

    loop: int  # `advance` itself, so that calling it does not compile it again
    method: int  # in place of the default one
    strategy: int  # the record of the trust-region method's step strategy
    inexact: int
    kinks: int


class Workspace(Record):
    plug_ins: PlugIns
    model: Model
    settings: Settings
    request: Request
    run: Run
    bounds: Bounds
    scaling: Scaling
    point: Point
    trial: Point  # after a step, the point before it
    probe: Point  # for looking elsewhere without losing either
    derivatives: Derivatives
    system: System
    step: Step
    spare: Step
    sizes: Sizes
    errors: Errors
    control: Control
    progress: Progress
    best: Best
    noise: Noise
    given: GivenHessian
    kinks: Kinks
    bundle: Bundle
    exploration: Exploration
