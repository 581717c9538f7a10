"""Sparse LDL' in a fixed pivot order. D is diagonal, and its signs give the inertia.

A short column subtracts its products from the later panels as soon as it is eliminated. Tall
supernodes are left-looking: each panel gathers their updates, by tiles, when its turn comes.
"""

from pdip_numba._native import (
    Arena,
    Floats,
    Indices,
    Outcome,
    Record,
    allocate,
    is_finite,
    kernel,
    new_floats,
    new_indices,
    smaller,
)
from pdip_numba.linalg._interface import Matrix
from pdip_numba.linalg._symbolic import Structure, is_short
from pdip_numba.linalg._tiles import (
    PADDING,
    TILE_COLUMNS,
    TILE_ROWS,
    TILE_SIZE,
    subtract_tile_column,
    subtract_tiles,
    tile_product,
)

SHORT = 12
WIDEST = 64


class Sparse(Record):
    structure: Structure
    panels: Floats
    pivot: Floats  # D, and once the factorisation is done, its inverse
    position: Indices  # of each row in the current panel
    places: Indices  # the positions of the rows of the panel that updates it
    work: Floats
    gathered: Floats
    packed: Floats
    tile: Floats


@kernel
def new_sparse(arena: Arena, structure: Structure) -> Sparse:
    n = len(structure.original)
    sparse = allocate(arena, Sparse)
    sparse.structure = structure
    stored = structure.panel_start[len(structure.panel_start) - 1]
    sparse.panels = new_floats(arena, stored + PADDING)
    sparse.pivot, sparse.work = new_floats(arena, n), new_floats(arena, n)
    sparse.position = new_indices(arena, n)
    sparse.places = new_indices(arena, structure.tallest)
    sparse.gathered = new_floats(arena, structure.tallest)
    sparse.packed = new_floats(arena, structure.widest * TILE_COLUMNS)
    sparse.tile = new_floats(arena, TILE_SIZE)
    return sparse


@kernel(inline=True)
def _eliminate_short(panels: Floats, column: Floats, targets: Indices) -> float:
    """Subtract a short column's products from the later panels, and return its pivot."""
    inverse, product = 1.0 / column[0], 0
    for j in range(1, len(column)):
        factor = column[j] * inverse
        for i in range(j, len(column)):
            panels[targets[product]] -= factor * column[i]
            product += 1
        column[j] = factor
    return column[0]


@kernel(inline=True)
def _pack(sparse: Sparse, left: Floats, stride: int, pivots: Floats) -> Floats:
    """The first few rows of L D, laid out for `tile_product`. Rows past the end do no harm."""
    for k in range(len(pivots)):
        for j in range(TILE_COLUMNS):
            sparse.packed[k * TILE_COLUMNS + j] = left[k * stride + j] * pivots[k]
    return sparse.packed[: len(pivots) * TILE_COLUMNS]


@kernel(inline=True)
def _subtract_scattered(column: Floats, places: Indices, values: Floats) -> None:
    if len(places) == TILE_ROWS and places[TILE_ROWS - 1] - places[0] == TILE_ROWS - 1:
        subtract_tile_column(column[places[0] :], values)
    else:
        for i in range(len(places)):
            column[places[i]] -= values[i]


@kernel(inline=True)
def _update_panel(sparse: Sparse, update: int, width: int, panel: Floats, height: int) -> None:
    """Subtract what one earlier supernode contributes to the current one."""
    s = sparse.structure
    source, top = s.update_source[update], s.update_row[update]
    rows, stride = (
        s.row[top : s.row_start[source + 1]],
        s.row_start[source + 1] - s.row_start[source],
    )
    left = sparse.panels[s.panel_start[source] + top - s.row_start[source] :]
    pivots = sparse.pivot[s.first_column[source] : s.first_column[source + 1]]
    places, columns = sparse.places[: len(rows)], 0
    for i in range(len(rows)):
        places[i] = sparse.position[rows[i]]
        columns += places[i] < width
    if len(pivots) == 1:
        for j in range(columns):
            column, factor = panel[places[j] * height :], left[j] * pivots[0]
            for i in range(j, len(rows)):
                column[places[i]] -= factor * left[i]
        return
    for j in range(0, columns, TILE_COLUMNS):
        packed = _pack(sparse, left[j:], stride, pivots)
        for i in range(j, len(rows), TILE_ROWS):
            tile_product(left[i:], stride, packed, len(pivots), sparse.tile)
            part = places[i : smaller(i + TILE_ROWS, len(rows))]
            for k in range(smaller(TILE_COLUMNS, columns - j)):
                _subtract_scattered(
                    panel[places[j + k] * height :], part, sparse.tile[k * TILE_ROWS :]
                )


@kernel(vectorize=True)
def factor_panel(sparse: Sparse, panel: Floats, height: int, pivots: Floats) -> None:
    for j in range(len(pivots)):
        column = panel[j * height :]
        block = j - j % TILE_COLUMNS
        if j == block and j > 0:
            count = smaller(TILE_COLUMNS, len(pivots) - j)
            packed = _pack(sparse, panel[j:], height, pivots[:j])
            subtract_tiles(column[j:], panel[j:], height, height - j, count, packed, sparse.tile)
        for k in range(block, j):
            factor = panel[k * height + j] * pivots[k]
            for i in range(j, height):
                column[i] -= factor * panel[k * height + i]
        pivots[j] = column[j]
        inverse = 1.0 / column[j]
        for i in range(j + 1, height):
            column[i] *= inverse


@kernel
def _receive_updates(sparse: Sparse, node: int) -> None:
    s = sparse.structure
    panel, rows = (
        sparse.panels[s.panel_start[node] :],
        s.row[s.row_start[node] : s.row_start[node + 1]],
    )
    width = s.first_column[node + 1] - s.first_column[node]
    for i in range(len(rows)):
        sparse.position[rows[i]] = i
    for update in range(s.update_start[node], s.update_start[node + 1]):
        _update_panel(sparse, update, width, panel, len(rows))


@kernel
def factor_sparse(sparse: Sparse, matrix: Matrix) -> int:
    s, panels = sparse.structure, sparse.panels
    for k in range(len(panels)):
        panels[k] = 0.0
    for k in range(len(matrix.value)):
        panels[s.entry_target[k]] = matrix.value[k]
    products = 0
    for node in range(len(s.first_column) - 1):
        if s.update_start[node] < s.update_start[node + 1]:
            _receive_updates(sparse, node)
        if is_short(s, node):
            column = panels[s.panel_start[node] : s.panel_start[node + 1]]
            sparse.pivot[s.first_column[node]] = _eliminate_short(
                panels, column, s.product_target[products:]
            )
            products += len(column) * (len(column) - 1) // 2
        else:
            pivots = sparse.pivot[s.first_column[node] : s.first_column[node + 1]]
            height = s.row_start[node + 1] - s.row_start[node]
            factor_panel(sparse, panels[s.panel_start[node] :], height, pivots)
    return invert_pivots(sparse, matrix)


@kernel(vectorize=True)
def invert_pivots(sparse: Sparse, matrix: Matrix) -> int:
    negative = unusable = 0
    for j in range(len(sparse.pivot)):
        negative += sparse.pivot[j] < 0.0
        sparse.pivot[j] = inverse = 1.0 / sparse.pivot[j]
        unusable += (not is_finite(inverse)) | (inverse == 0.0)
    matrix.negative = negative
    return Outcome.FAILED if unusable else Outcome.OK


@kernel(vectorize=True)
def _forward_panel(panel: Floats, width: int, x: Floats) -> None:
    for j in range(width):
        known = x[j]
        for i in range(j + 1, len(x)):
            x[i] -= known * panel[j * len(x) + i]


@kernel(vectorize=True)
def _backward_panel(panel: Floats, width: int, x: Floats) -> None:
    for j in range(width - 1, -1, -1):
        total = x[j]
        for i in range(j + 1, len(x)):
            total -= panel[j * len(x) + i] * x[i]
        x[j] = total


@kernel(inline=True)
def _substitute_wide(sparse: Sparse, node: int, forward: bool) -> None:
    s, x = sparse.structure, sparse.work
    panel, first = sparse.panels[s.panel_start[node] :], s.first_column[node]
    rows, width = s.row[s.row_start[node] : s.row_start[node + 1]], s.first_column[node + 1] - first
    gathered = sparse.gathered[: len(rows)]
    for i in range(len(rows)):
        gathered[i] = x[rows[i]]
    if forward:
        _forward_panel(panel, width, gathered)
        for i in range(width):
            gathered[i] *= sparse.pivot[first + i]
    else:
        _backward_panel(panel, width, gathered)
    for i in range(len(rows) if forward else width):
        x[rows[i]] = gathered[i]


@kernel(inline=True)
def _substitute(sparse: Sparse, node: int, forward: bool) -> None:
    """The forward sweep also divides by the pivots."""
    s, x = sparse.structure, sparse.work
    j = s.first_column[node]
    if s.first_column[node + 1] - j > 1:
        _substitute_wide(sparse, node, forward)
        return
    column = sparse.panels[s.panel_start[node] :]
    rows, value = s.row[s.row_start[node] : s.row_start[node + 1]], x[j]
    if forward:
        x[j] = value * sparse.pivot[j]
        for i in range(1, len(rows)):
            x[rows[i]] -= value * column[i]
    else:
        for i in range(len(rows) - 1, 0, -1):  # the nearest row is the last to have been found
            value -= column[i] * x[rows[i]]
        x[j] = value


@kernel
def solve_sparse(sparse: Sparse, matrix: Matrix) -> int:
    s, x = sparse.structure, sparse.work
    supernodes = len(s.first_column) - 1
    for k in range(len(x)):
        x[k] = matrix.vector[s.original[k]]
    for node in range(supernodes):
        _substitute(sparse, node, True)
    for node in range(supernodes - 1, -1, -1):
        _substitute(sparse, node, False)
    for k in range(len(x)):
        matrix.vector[s.original[k]] = x[k]
    return Outcome.OK
