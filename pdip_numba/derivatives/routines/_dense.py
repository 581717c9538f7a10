"""The state within a step, at a time that may itself depend on the inputs."""

from pdip_numba._native import Floats, kernel, max_norm
from pdip_numba._native.packs import PACK, load, store, times_plus, zeros
from pdip_numba.derivatives.routines._jets import add_outer, add_scaled, copy_packs, row_of
from pdip_numba.derivatives.routines._state import Progress, combine, evaluate_stage

_OUTPUT_STAGES = 3  # of the explicit method


@kernel
def require_dense(progress: Progress) -> None:
    if progress.has_dense:
        return
    method, size, stages = progress.method, progress.jets.size, len(progress.method.nodes)
    if not (progress.is_implicit or progress.task.is_quadrature):
        for stage in range(stages - _OUTPUT_STAGES, stages):
            evaluate_stage(progress, stage, progress.slopes[stage * size :])
    for power in range(len(method.dense.start) - 1):
        base, out = progress.zero if power else progress.state, progress.dense[power * size :]
        combine(method.dense, power, progress.step, progress.slopes, base, out)
    progress.has_dense = True


@kernel
def polynomial_at(progress: Progress, share: float, derivative: int, out: Floats) -> None:
    """As much of the state, or of a derivative by the share of the step, as `out` has room for."""
    x, size, dense = 2.0 * share - 1.0, progress.jets.size, progress.dense
    degree = len(progress.method.dense.start) - 2
    for lane in range(0, len(out), PACK):
        total = zeros()
        for power in range(degree, derivative - 1, -1):
            term = load(dense, power * size + lane)
            if derivative > 0:
                factor = 2 * power if derivative == 1 else 4 * power * (power - 1)
                term = times_plus(factor, term, zeros())
            total = times_plus(x, total, term)
        store(out, lane, total)


@kernel
def state_at(progress: Progress, share: float, size: int) -> None:
    """Write the first `size` numbers of the state's vector of jets to `jets.point`."""
    if share == 0.0 or share == 1.0:
        copy_packs((progress.new_state if share else progress.state)[:size], progress.jets.point)
    else:
        require_dense(progress)
        polynomial_at(progress, share, 0, progress.jets.point[:size])


@kernel
def moving_state_at(progress: Progress, share: float) -> None:
    """The same for all of it, where the share has the derivatives `progress.shift`."""
    jets, shift, slope, bend = progress.jets, progress.shift, progress.spare, progress.other_spare
    if max_norm(shift) == 0.0:
        state_at(progress, share, jets.size)
        return
    require_dense(progress)
    state_at(progress, share, jets.size)
    polynomial_at(progress, share, 1, slope)
    polynomial_at(progress, share, 2, bend)
    n = jets.inner.states
    for i in range(n):
        row = row_of(jets, jets.point, n, i)
        add_scaled(slope[i], shift, row)
        if jets.order == 2:
            add_outer(jets, 1.0, row_of(jets, slope, n, i), shift, row)
            add_outer(jets, 1.0, shift, row_of(jets, slope, n, i), row)
            add_outer(jets, bend[i], shift, shift, row)
