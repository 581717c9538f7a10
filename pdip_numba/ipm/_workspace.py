"""Set-up: all the allocation and index maps that a solve needs."""

from pdip_numba._native import (
    Arena,
    Bytes,
    allocate,
    copy,
    kernel,
    new_floats,
    new_indices,
    new_longs,
    smaller,
)
from pdip_numba.callbacks._interface import Model, Request
from pdip_numba.ipm._codes import Summary
from pdip_numba.ipm._evaluation import list_fixed_entries
from pdip_numba.ipm._layout import new_layout
from pdip_numba.ipm._state import (
    Best,
    Bounds,
    Bundle,
    Control,
    Derivatives,
    Errors,
    Exploration,
    FixedEntries,
    GivenHessian,
    Kinks,
    Noise,
    PlugIns,
    Point,
    Progress,
    Run,
    Scaling,
    Settings,
    Sizes,
    Step,
    System,
    Workspace,
)
from pdip_numba.linalg._interface import Matrix

_LARGEST_BUNDLE = 60
TABLE_POINTS = 7  # along a line, to measure noise


@kernel
def _new_point(arena: Arena, n: int, m: int) -> Point:
    point = allocate(arena, Point)
    point.v, point.y, point.c = new_floats(arena, n + m), new_floats(arena, m), new_floats(arena, m)
    point.d, point.z = new_floats(arena, 2 * (n + m)), new_floats(arena, 2 * (n + m))
    point.values = new_floats(arena, 1 + m)
    return point


@kernel
def _new_step(arena: Arena, n: int, m: int) -> Step:
    step, sides = allocate(arena, Step), 2 * (n + m)
    step.v, step.y = new_floats(arena, n + m), new_floats(arena, m)
    step.d, step.z = new_floats(arena, sides), new_floats(arena, sides)
    step.target, step.gap = new_floats(arena, sides), new_floats(arena, sides)
    step.row_rhs = new_floats(arena, m)
    return step


@kernel
def _new_sizes(arena: Arena, n: int, m: int) -> Sizes:
    sizes = allocate(arena, Sizes)
    sizes.multiplier_terms, sizes.curvature_terms = new_floats(arena, n), new_floats(arena, n)
    sizes.row_terms, sizes.row_slope = new_floats(arena, m), new_floats(arena, m)
    sizes.column, sizes.largest_effect = new_floats(arena, n + m), new_floats(arena, n + m)
    sizes.root_curvature = new_floats(arena, n)
    return sizes


@kernel
def _new_kinks(arena: Arena, count: int) -> Kinks:
    kinks = allocate(arena, Kinks)
    kinks.smoothing, kinks.scale = new_floats(arena, 2 * count), new_floats(arena, count)
    kinks.argument, kinks.before = new_floats(arena, count), new_floats(arena, count)
    return kinks


@kernel
def _new_fixed_entries(arena: Arena, entries: int) -> FixedEntries:
    fixed = allocate(arena, FixedEntries)
    fixed.position = new_indices(arena, entries)
    return fixed


@kernel
def attach_model(arena: Arena, ws: Workspace, model: Model, is_equality: Bytes) -> Matrix:
    """Build all that depends on the patterns, and return the matrix to choose a back end for.

    The iterate is untouched, so a run can go on after a pattern has grown.
    """
    n, m, entries = model.variables, model.rows, len(model.jacobian_column)
    ws.model = model
    request = ws.request
    request.scratch, request.history = new_floats(arena, model.scratch_size), 0
    request.jacobian = new_floats(arena, entries)
    copy(model.linear_values, request.jacobian[entries - len(model.linear_values) :])
    ws.derivatives.jacobian = new_floats(arena, entries)
    ws.derivatives.hessian = new_floats(arena, len(model.hessian_column))
    ws.derivatives.fixed_in_jacobian = _new_fixed_entries(arena, entries)
    ws.derivatives.fixed_in_hessian = _new_fixed_entries(arena, len(model.hessian_column))
    list_fixed_entries(ws)
    system = ws.system
    system.primal = n + model.border
    system.barrier, system.slack_inverse = new_floats(arena, n + m), new_floats(arena, m)
    system.inverse_distance, system.force = new_floats(arena, 2 * (n + m)), new_floats(arena, n + m)
    unknowns = system.primal + m
    system.diagonal, system.rhs = new_floats(arena, unknowns), new_floats(arena, unknowns)
    system.solution, system.residual = new_floats(arena, unknowns), new_floats(arena, unknowns)
    system.in_use = system.condensed = new_layout(arena, model, is_equality)
    return system.in_use.matrix


@kernel
def _allocate_for_approximations(arena: Arena, ws: Workspace, model: Model) -> None:
    ws.noise, ws.exploration = allocate(arena, Noise), allocate(arena, Exploration)
    ws.given = allocate(arena, GivenHessian)
    ws.bundle = bundle = allocate(arena, Bundle)
    request, n, functions = ws.request, model.variables, 1 + model.nonlinear_rows
    if ws.settings.mips:
        return
    request.units = ws.scaling.units
    if ws.plug_ins.inexact != 0:
        request.noise = new_floats(arena, functions)
        request.intervals, request.difference_error = new_floats(arena, n), new_floats(arena, n)
        ws.noise.table = new_floats(arena, TABLE_POINTS * functions)
        ws.noise.direction = new_floats(arena, n)
    if model.is_opaque and model.updated_hessian.function != 0 and model.border == 0:
        most = smaller(2 * n + 4, _LARGEST_BUNDLE)
        bundle.gradient, bundle.steps = new_floats(arena, n), new_floats(arena, most * n)
        bundle.products = new_floats(arena, most * most)
        bundle.weights, bundle.slopes = new_floats(arena, most), new_floats(arena, most)
    if model.updated_hessian.function != 0 and model.true_hessian.function != 0:
        ws.exploration.basis = new_floats(arena, (n + 1) * n)
        ws.exploration.curvature = new_floats(arena, (n + 1) * n)


@kernel
def new_workspace(arena: Arena, model: Model, settings: Settings, plug_ins: PlugIns) -> Workspace:
    """A workspace that still needs `attach_model` and a back end."""
    n, m = model.variables, model.rows
    ws = allocate(arena, Workspace)
    ws.settings, ws.plug_ins = settings, plug_ins
    ws.request = request = allocate(arena, Request)
    request.y, request.gradient = new_floats(arena, model.nonlinear_rows), new_floats(arena, n)
    request.calls = new_longs(arena, 5)
    ws.run = allocate(arena, Run)
    ws.run.warm = new_floats(arena, n + m)
    ws.bounds = bounds = allocate(arena, Bounds)
    bounds.index = new_indices(arena, 2 * (n + m))
    bounds.sign, bounds.limit = new_floats(arena, 2 * (n + m)), new_floats(arena, 2 * (n + m))
    bounds.lower, bounds.upper = new_floats(arena, n + m), new_floats(arena, n + m)
    ws.scaling = allocate(arena, Scaling)
    ws.scaling.rows, ws.scaling.variables = new_floats(arena, m), new_floats(arena, n)
    ws.scaling.units, ws.scaling.magnitudes = new_floats(arena, n), new_floats(arena, n)
    ws.point, ws.trial = _new_point(arena, n, m), _new_point(arena, n, m)
    ws.probe = _new_point(arena, n, m)
    ws.step, ws.spare = _new_step(arena, n, m), _new_step(arena, n, m)
    ws.derivatives = allocate(arena, Derivatives)
    ws.derivatives.gradient = new_floats(arena, n)
    ws.derivatives.lagrangian = new_floats(arena, n + m)
    ws.system = allocate(arena, System)
    ws.sizes = _new_sizes(arena, n, m)
    ws.errors = allocate(arena, Errors)
    ws.errors.dual_residual = new_floats(arena, n + m)
    ws.progress = allocate(arena, Progress)
    ws.best = allocate(arena, Best)
    ws.best.output = new_floats(arena, Summary.SIZE + 2 * (n + m))
    ws.best.earlier = new_floats(arena, len(ws.best.output))
    ws.control = allocate(arena, Control)
    ws.control.estimate = new_floats(arena, m)
    ws.control.row_rho, ws.control.least_rho = new_floats(arena, m), new_floats(arena, m)
    ws.kinks = _new_kinks(arena, model.kinks)
    _allocate_for_approximations(arena, ws, model)
    return ws
