"""Sparse LDL' in a fixed pivot order: supernodal and left-looking.

Each panel in turn is loaded from the matrix, updated by the earlier panels that reach into its
columns, and factorised. D is diagonal, and its signs give the inertia.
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
from pdip_numba.linalg._symbolic import MAX_WIDTH, Structure
from pdip_numba.linalg._tiles import (
    PADDING,
    TILE_COLUMNS,
    TILE_ROWS,
    TILE_SIZE,
    subtract_tiles,
    tile_product,
)

_WIDE = 4  # from this width on, solves gather a panel's rows into a dense vector


class Sparse(Record):
    structure: Structure
    panels: Floats
    pivot: Floats
    position: Indices  # of each row in the current panel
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
    sparse.gathered = new_floats(arena, structure.tallest)
    sparse.packed = new_floats(arena, MAX_WIDTH * TILE_COLUMNS)
    sparse.tile = new_floats(arena, TILE_SIZE)
    return sparse


@kernel(inline=True)
def _load_panel(sparse: Sparse, matrix: Matrix, node: int, panel: Floats, rows: Indices) -> None:
    s, first = sparse.structure, sparse.structure.first_column[node]
    for i in range(len(rows)):
        sparse.position[rows[i]] = i
    for column in range(first, s.first_column[node + 1]):
        offset = (column - first) * len(rows)
        for k in range(s.entry_start[column], s.entry_start[column + 1]):
            panel[offset + sparse.position[s.entry_row[k]]] = matrix.value[s.entry_index[k]]


@kernel(inline=True)
def _pack(sparse: Sparse, left: Floats, stride: int, pivots: Floats, count: int) -> Floats:
    """The first `count` rows of L D, laid out for `tile_product`."""
    for k in range(len(pivots)):
        for j in range(count):
            sparse.packed[k * TILE_COLUMNS + j] = left[k * stride + j] * pivots[k]
    return sparse.packed[: len(pivots) * TILE_COLUMNS]


@kernel(inline=True)
def _update_panel(sparse: Sparse, update: int, node: int, panel: Floats, height: int) -> None:
    """Subtract what one earlier supernode contributes to this one."""
    s, position = sparse.structure, sparse.position
    first, stop = s.first_column[node], s.first_column[node + 1]
    source, top = s.update_source[update], s.update_row[update]
    rows = s.row[top : s.row_start[source + 1]]
    left = sparse.panels[s.panel_start[source] + top - s.row_start[source] :]
    pivots = sparse.pivot[s.first_column[source] : s.first_column[source + 1]]
    j = 0
    if len(pivots) == 1:
        while j < len(rows) and rows[j] < stop:
            column, factor = panel[(rows[j] - first) * height :], left[j] * pivots[0]
            for i in range(j, len(rows)):
                column[position[rows[i]]] -= factor * left[i]
            j += 1
        return
    stride = s.row_start[source + 1] - s.row_start[source]
    while j < len(rows) and rows[j] < stop:
        count = 1
        while count < TILE_COLUMNS and j + count < len(rows) and rows[j + count] < stop:
            count += 1
        packed = _pack(sparse, left[j:], stride, pivots, count)
        for i in range(j, len(rows), TILE_ROWS):
            tile_product(left[i:], stride, packed, len(pivots), sparse.tile)
            for k in range(count):
                column = panel[(rows[j + k] - first) * height :]
                for r in range(smaller(TILE_ROWS, len(rows) - i)):
                    column[position[rows[i + r]]] -= sparse.tile[k * TILE_ROWS + r]
        j += count


@kernel(inline=True)
def _factor_panel(sparse: Sparse, panel: Floats, height: int, pivots: Floats) -> None:
    for j in range(len(pivots)):
        column = panel[j * height :]
        block = j - j % TILE_COLUMNS
        if j == block and j > 0:
            count = smaller(TILE_COLUMNS, len(pivots) - j)
            packed = _pack(sparse, panel[j:], height, pivots[:j], count)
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
def factor_sparse(sparse: Sparse, matrix: Matrix) -> int:
    s = sparse.structure
    for k in range(len(sparse.panels)):
        sparse.panels[k] = 0.0
    for node in range(len(s.first_column) - 1):
        panel = sparse.panels[s.panel_start[node] :]
        rows = s.row[s.row_start[node] : s.row_start[node + 1]]
        _load_panel(sparse, matrix, node, panel, rows)
        for update in range(s.update_start[node], s.update_start[node + 1]):
            _update_panel(sparse, update, node, panel, len(rows))
        pivots = sparse.pivot[s.first_column[node] : s.first_column[node + 1]]
        _factor_panel(sparse, panel, len(rows), pivots)
    negative = unusable = 0
    for j in range(len(sparse.pivot)):
        negative += sparse.pivot[j] < 0.0
        unusable += (sparse.pivot[j] == 0.0) | (not is_finite(sparse.pivot[j]))
    matrix.negative = negative
    return Outcome.FAILED if unusable else Outcome.OK


@kernel(inline=True)
def _forward(sparse: Sparse, node: int) -> None:
    s, x, dense = sparse.structure, sparse.work, sparse.gathered
    panel = sparse.panels[s.panel_start[node] :]
    rows = s.row[s.row_start[node] : s.row_start[node + 1]]
    width, height = s.first_column[node + 1] - s.first_column[node], len(rows)
    if width < _WIDE:
        for j in range(width):
            known = x[rows[j]]
            for i in range(j + 1, height):
                x[rows[i]] -= known * panel[j * height + i]
        return
    for i in range(height):
        dense[i] = x[rows[i]]
    for j in range(width):
        known = dense[j]
        for i in range(j + 1, height):
            dense[i] -= known * panel[j * height + i]
    for i in range(height):
        x[rows[i]] = dense[i]


@kernel(inline=True, reassociate=True)
def _backward(sparse: Sparse, node: int) -> None:
    s, x, dense = sparse.structure, sparse.work, sparse.gathered
    panel = sparse.panels[s.panel_start[node] :]
    rows = s.row[s.row_start[node] : s.row_start[node + 1]]
    width, height = s.first_column[node + 1] - s.first_column[node], len(rows)
    if width < _WIDE:
        for j in range(width - 1, -1, -1):
            total = x[rows[j]]
            for i in range(j + 1, height):
                total -= panel[j * height + i] * x[rows[i]]
            x[rows[j]] = total
        return
    for i in range(height):
        dense[i] = x[rows[i]]
    for j in range(width - 1, -1, -1):
        total = dense[j]
        for i in range(j + 1, height):
            total -= panel[j * height + i] * dense[i]
        x[rows[j]] = dense[j] = total


@kernel
def solve_sparse(sparse: Sparse, matrix: Matrix) -> int:
    s, x = sparse.structure, sparse.work
    supernodes = len(s.first_column) - 1
    for k in range(len(x)):
        x[k] = matrix.vector[s.original[k]]
    for node in range(supernodes):
        _forward(sparse, node)
    for k in range(len(x)):
        x[k] /= sparse.pivot[k]
    for node in range(supernodes - 1, -1, -1):
        _backward(sparse, node)
    for k in range(len(x)):
        matrix.vector[s.original[k]] = x[k]
    return Outcome.OK
