"""Set-up: all the allocation and index maps that a solve needs."""

from pdip_numba._native import (
    Arena,
    Bytes,
    Indices,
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
from pdip_numba.ipm._state import (
    Best,
    Bounds,
    Bundle,
    Control,
    Derivatives,
    Errors,
    Exploration,
    Kinks,
    Noise,
    PlugIns,
    Point,
    Run,
    Scaling,
    Settings,
    Sizes,
    Step,
    System,
    Watch,
    Workspace,
)
from pdip_numba.linalg._interface import Matrix

CONDENSED = -1
_LARGEST_BUNDLE = 60
TABLE_POINTS = 7  # along a line, to measure noise
_LONGEST_CONDENSED_ROW = 12  # a longer one would put a large dense block in the matrix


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
    sizes.bend = new_floats(arena, n)
    return sizes


@kernel
def _new_kinks(arena: Arena, count: int) -> Kinks:
    kinks = allocate(arena, Kinks)
    kinks.rounding, kinks.scale = new_floats(arena, 2 * count), new_floats(arena, count)
    kinks.argument, kinks.before = new_floats(arena, count), new_floats(arena, count)
    return kinks


@kernel
def _choose_condensed_rows(model: Model, system: System, is_equality: Bytes) -> int:
    """Short inequality rows are condensed; the others get an unknown. Returns the order."""
    order = system.primal
    for i in range(model.rows):
        length = model.jacobian_start[i + 1] - model.jacobian_start[i]
        if is_equality[i] or length > _LONGEST_CONDENSED_ROW:
            system.row_position[i] = order
            order += 1
        else:
            system.row_position[i] = CONDENSED
    return order


@kernel
def _list_products(arena: Arena, model: Model, system: System, first: Indices) -> Indices:
    """Link the products J[i, a] J[i, b] of condensed rows, b <= a, into a list for each column a.

    `product_position` is left holding each product's column b.
    """
    start, column = model.jacobian_start, model.jacobian_column
    count = 0
    for i in range(model.rows):
        if system.row_position[i] == CONDENSED:
            count += (start[i + 1] - start[i]) * (start[i + 1] - start[i] + 1) // 2
    if count + len(column) + len(model.hessian_column) + len(first) + model.rows >= 2**31:
        raise MemoryError("the Newton system has too many entries")
    system.product_position, following = new_indices(arena, count), new_indices(arena, count)
    count = 0
    for i in range(model.rows):
        if system.row_position[i] == CONDENSED:
            for a in range(start[i], start[i + 1]):
                for b in range(start[i], a + 1):
                    system.product_position[count] = column[b]
                    following[count] = first[column[a]]
                    count += 1
                    first[column[a]] = count  # 0 ends a list
    return following


@kernel(inline=True)
def _entry(matrix: Matrix, row: int, column: int, latest: Indices) -> int:
    """The position of an entry in the row being written, which gains it if need be."""
    if latest[column] < matrix.start[row]:
        latest[column] = matrix.start[row + 1]
        matrix.column[latest[column]] = column
        matrix.start[row + 1] += 1
    return latest[column]


@kernel
def _lay_out_matrix(arena: Arena, model: Model, system: System, order: int) -> None:
    first, latest = new_indices(arena, system.primal), new_indices(arena, order)
    following = _list_products(arena, model, system, first)
    system.matrix = matrix = allocate(arena, Matrix)
    most = order + len(model.hessian_column) + len(following) + len(model.jacobian_column)
    matrix.order = order
    matrix.start, matrix.column = new_indices(arena, order + 1), new_indices(arena, most)
    system.hessian_position = new_indices(arena, len(model.hessian_column))
    i = 0
    for row in range(order):
        matrix.start[row + 1], latest[row] = matrix.start[row], -1
        _entry(matrix, row, row, latest)
        if row < system.primal:
            for k in range(model.hessian_start[row], model.hessian_start[row + 1]):
                system.hessian_position[k] = _entry(matrix, row, model.hessian_column[k], latest)
            link = first[row]
            while link != 0:
                column = system.product_position[link - 1]
                system.product_position[link - 1] = _entry(matrix, row, column, latest)
                link = following[link - 1]
        else:
            while system.row_position[i] != row:
                i += 1
            for k in range(model.jacobian_start[i], model.jacobian_start[i + 1]):
                _entry(matrix, row, model.jacobian_column[k], latest)
    matrix.column = matrix.column[: matrix.start[order]]
    matrix.value, matrix.vector = new_floats(arena, len(matrix.column)), new_floats(arena, order)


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
    system = ws.system
    system.primal = n + model.border
    system.row_position = new_indices(arena, m)
    system.barrier, system.slack_inverse = new_floats(arena, n + m), new_floats(arena, m)
    system.inverse_distance = new_floats(arena, 2 * (n + m))
    unknowns = system.primal + m
    system.diagonal, system.rhs = new_floats(arena, unknowns), new_floats(arena, unknowns)
    system.solution, system.residual = new_floats(arena, unknowns), new_floats(arena, unknowns)
    _lay_out_matrix(arena, model, system, _choose_condensed_rows(model, system, is_equality))
    return system.matrix


@kernel
def _allocate_for_approximations(arena: Arena, ws: Workspace, model: Model) -> None:
    ws.noise, ws.exploration = allocate(arena, Noise), allocate(arena, Exploration)
    ws.bundle = bundle = allocate(arena, Bundle)
    request, n, functions = ws.request, model.variables, 1 + model.nonlinear_rows
    if ws.settings.mips:
        return
    request.units = ws.scaling.units
    if ws.plug_ins.inexact != 0:
        request.noise = new_floats(arena, functions)
        request.intervals, request.blur = new_floats(arena, n), new_floats(arena, n)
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
    ws.scaling.units = new_floats(arena, n)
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
    ws.watch = allocate(arena, Watch)
    ws.best = allocate(arena, Best)
    ws.best.output = new_floats(arena, Summary.SIZE + 2 * (n + m))
    ws.control = allocate(arena, Control)
    ws.control.estimate = new_floats(arena, m)
    ws.control.row_rho, ws.control.least_rho = new_floats(arena, m), new_floats(arena, m)
    ws.kinks = _new_kinks(arena, model.kinks)
    _allocate_for_approximations(arena, ws, model)
    return ws
