"""Shrink a set of members that cannot hold together, until none can be left out.

Multipliers remove most members at a stroke. What remains is tested by leaving members out (Chinneck
and Dravnieks's deletion filter), unless it is linear and its rank shows that each one is needed.
"""

import time
from collections.abc import Iterator

import numpy as np
from scipy.sparse import block_array, eye_array
from scipy.sparse.linalg import splu

from pdip_numba._native import Floats, Longs
from pdip_numba.conflict._system import System
from pdip_numba.conflict._trial import LeastViolation, Trial, Verdict

# Shares of the largest multiplier under which one may be only the barrier's. Each guess is tested.
_NEGLIGIBLE = (1e-3, 1e-6, 1e-9)


class Search:
    """A linear set is solved from the last of `starts`. Another fails only if it does from all."""

    def __init__(
        self, system: System, starts: list[Floats], tol: float, deadline: float | None
    ) -> None:
        self._system, self._starts, self._tol, self._deadline = system, starts, tol, deadline
        self._trials: dict[bytes, Trial] = {}
        self.solves = 0

    def test(self, members: Longs) -> Trial:
        if (key := members.tobytes()) not in self._trials:
            self._trials[key] = self._test(members)
        return self._trials[key]

    def _test(self, members: Longs) -> Trial:
        if (members < self._system.n).all():
            return Trial(members, Verdict.HOLDS, np.zeros(len(members)))
        problem, trials = LeastViolation(self._system, members), []
        for start in self._starts[-1:] if self._is_linear(members) else self._starts:
            self.solves += 1
            trials.append(problem.solve(start, self._tol, self._time_left()))
            if trials[-1].verdict == Verdict.HOLDS:
                return trials[-1]
        return next((trial for trial in trials if trial.verdict == Verdict.FAILS), trials[0])

    def _time_left(self) -> float | None:
        return None if self._deadline is None else max(0.0, self._deadline - time.perf_counter())

    def _is_linear(self, members: Longs) -> bool:
        return bool(self._system.is_linear[members].all())

    def first_failure(self, hint: Trial) -> Trial:
        """A set that fails, or else the trial of all the members. `hint` has them all.

        Linear sets come first, since a conflict among them is exact.
        """
        linear = hint.members[self._system.is_linear[hint.members]]
        suspects = list(self._suspects(hint))
        wholly_linear = [members for members in suspects if self._is_linear(members)]
        for members in [*wholly_linear, linear, *suspects, hint.members]:
            trial = self.test(members)
            if trial.verdict != Verdict.FAILS:  # among many members, a slight failure is blurred
                trial = self._narrowed(trial)
            if trial.verdict == Verdict.FAILS:
                return trial
        return self.test(hint.members)

    def _weights(self, trial: Trial) -> Floats:
        return np.nan_to_num(abs(trial.multipliers) * self._system.sizes[trial.members])

    def _suspects(self, trial: Trial) -> Iterator[Longs]:
        """The members that have multipliers, by ever more generous guesses."""
        weights = self._weights(trial)
        for share in _NEGLIGIBLE:
            members = trial.members[weights > share * weights.max(initial=0.0)]
            if len(members) < len(trial.members):
                yield members

    def _narrowed(self, trial: Trial) -> Trial:
        """The smallest failing set that the multipliers lead to, if there is any."""
        while True:
            smaller = (self.test(members) for members in self._suspects(trial))
            failing = next((t for t in smaller if t.verdict == Verdict.FAILS), None)
            if failing is None:
                return trial
            trial = failing

    def reduce(self, trial: Trial) -> tuple[Trial, bool]:
        """A part of a failing set that still fails, and whether each member of it is needed."""
        without: dict[int, Verdict] = {}  # the verdict on the others, for each member that stays
        count = 1  # to leave out at once; it grows while that works
        while True:
            trial = self._narrowed(trial)
            if self._is_linear(trial.members) and _is_circuit(self._system, trial.members):
                return trial, True
            weakest = trial.members[np.argsort(self._weights(trial), kind="stable")].tolist()
            untried = [member for member in weakest if member not in without]
            while untried and self._time_left() != 0.0:
                others = self.test(np.setdiff1d(trial.members, untried[:count]))
                if others.verdict == Verdict.FAILS:
                    trial, count = others, 2 * count
                    break
                if min(count, len(untried)) == 1:
                    without[untried.pop(0)] = others.verdict
                count = max(1, min(count, len(untried)) // 2)
            else:
                return trial, all(without.get(member) == Verdict.HOLDS for member in weakest)


def _is_circuit(system: System, members: Longs) -> bool:
    """Whether these linear members' gradients are independent once any one is left out.

    Independent rows can take any values, so then all the others hold. It is so if the rest are
    independent without the first, and the first is a combination that needs every one of them.
    """
    gradients = system.unit_gradients(members)
    gradients = gradients[:, np.unique(gradients.indices)]
    first, rest = gradients[[0]].toarray()[0], gradients[1:]
    count, size = rest.shape
    if not 0 < count <= size:
        return count == 0
    matrix = block_array([[eye_array(size), rest.T], [rest, None]], format="csc")
    irregular = np.append(np.zeros(size), np.sin(1.0 + 2.4 * np.arange(count) ** 2))
    try:
        factors = splu(matrix)
    except RuntimeError:  # exactly singular
        return False
    with np.errstate(all="ignore"):
        are_independent = abs(matrix @ factors.solve(irregular) - irregular).max() < 1e-7
        shares = abs(factors.solve(np.append(first, np.zeros(count)))[size:])
    return bool(are_independent and shares.min() > 1e-7 * max(shares.max(), 1.0))
