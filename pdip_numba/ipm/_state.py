"""The solver's state.

The variables x and the rows' slacks s are one vector ``v = (x, s)``; an equality's slack is
fixed. Each finite limit of an entry that is not fixed is a *bound*, with a distance
``d = sign * (v - limit)`` and a multiplier z. The Lagrangian is ``f + y'(c - s) - z'd``.
Everything here is in the scaled problem unless it says otherwise.
"""

from pdip_numba._native import Floats, Indices, Record
from pdip_numba.callbacks._interface import Model, Request
from pdip_numba.ipm._codes import Cause, Stage, Status
from pdip_numba.linalg._interface import Factorization, Matrix


class Settings(Record):
    """The options; see `Options` for their meanings. Never written to during a solve."""

    tol: float
    max_iter: int
    time_limit: float
    mu_init: float
    infinity: float  # a limit this large is open
    observed: bool  # pause after every iteration
    mips: bool
    step_control: bool
    max_reductions: int
    cost_mult: float
    feastol: float
    gradtol: float
    comptol: float
    costtol: float
    T: Floats


class Point(Record):
    v: Floats
    y: Floats
    d: Floats
    z: Floats
    f: float
    c: Floats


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
    enlarged_rows: int
    is_flat: bool  # the objective has been constant so far, so any feasible point will do
    pending: bool  # the first derivatives are yet to be seen


class Derivatives(Record):
    gradient: Floats
    jacobian: Floats
    hessian: Floats
    lagrangian: Floats  # the gradient of f + y'(c - s) with respect to v


class System(Record):
    """The reduced Newton system, and the maps that fill it."""

    matrix: Matrix
    primary: Factorization
    rescue: Factorization  # the primary again, where there is no other
    active: Factorization
    primal: int  # the number of unknowns before the rows'
    row_position: Indices  # the unknown of each row, or -1 for a row that is condensed
    hessian_position: Indices
    product_position: Indices  # for each condensed row, each pair of its entries
    barrier: Floats  # the sum of z / d for each entry of v
    diagonal: Floats  # what is added to the Hessian, and for each row what is subtracted
    rhs: Floats
    solution: Floats
    residual: Floats
    delta: float
    last_delta: float
    least_delta: float
    floor: float
    perturbation: float  # added to the factorised matrix alone; refinement takes it out again
    error: float
    factorizations: int
    solves: int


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


class Errors(Record):
    """The current point's errors, in the units in which `tol` applies."""

    primal: float
    dual: float
    complementarity: float
    violation: float  # of the user's rows, unscaled
    residual: float  # the scaled norms that steer the method
    stationarity: float
    average_product: float
    least_mu: float
    rounded: float
    merit_noise: float
    noisy: bool
    terms: Floats
    cost_change: float
    previous_objective: float


class Control(Record):
    """What steers the default method within one attempt."""

    iteration: int
    mu: float
    adaptive: bool
    reference_error: float
    slow_iterations: int
    rho: float
    sigma: float
    penalty_phase: bool
    estimate: Floats  # yE
    entry_residual: float
    last_residual: float
    best_residual: float
    residual_cap: float
    funnel: float
    unimproved: int
    short_steps: int
    acceptable_run: int
    retreats: int
    failures: int
    inner: int
    escapes: int
    relaxation: float
    base_rho: float
    idle: int
    best_error: float
    idle_f: float
    idle_r: float
    merit_memory: float


class Run(Record):
    inputs: Floats  # unscaled: x0, the lower limits of v, its upper limits, the parameters
    warm: Floats  # unscaled starting z and y; z is used only if `is_warm`
    is_warm: bool
    output: Floats
    stage: Stage
    status: Status
    cause: Cause
    function: int
    index: int
    interruption: int  # the `Outcome` of a callback that needs Python's attention, or 0
    iteration: int
    attempt: int
    time: float
    deadline: float
    pause_at: float


class Workspace(Record):
    loop: int  # the address of `advance`, so that calling it does not compile it again
    model: Model
    settings: Settings
    request: Request
    run: Run
    bounds: Bounds
    scaling: Scaling
    point: Point
    trial: Point  # after a step, the point before it
    derivatives: Derivatives
    system: System
    step: Step
    spare: Step
    errors: Errors
    control: Control
