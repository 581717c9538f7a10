"""Say in words how a solve ended: what is wrong, where, and what to try."""

from collections.abc import Sequence
from typing import NamedTuple

from pdip_numba._native import Floats
from pdip_numba.callbacks._interface import Function
from pdip_numba.ipm._codes import Cause, Status, Summary
from pdip_numba.model._forms import Form, Forms
from pdip_numba.model._validation import Names, label


class _Listed(NamedTuple):
    n: int
    m: int
    variable_names: Sequence[str] | None
    row_names: Sequence[str] | None


class Labels(_Listed):
    """What it takes to name a problem's variables and rows. Old pickles hold only the tuple."""

    forms: Forms | None = None  # of a problem that has names or shapes
    approximations: tuple[str, ...] = ()  # a line for each derivative that is approximated

    def variable(self, index: int) -> str:
        return label("variable", index, self.names(0))

    def row(self, index: int) -> str:
        return label("row", index, self.names(1))

    def parameter(self, index: int) -> str:
        return f"params[{index}]" if self.forms is None else self.forms.params.label(index)

    def names(self, which: int) -> Names:
        """Of the variables, for 0, or of the rows. Names that were listed come before a form's."""
        listed = (self.variable_names, self.row_names)[which]
        return (
            listed
            if listed or self.forms is None or self.forms[which].is_flat
            else self.forms[which]
        )

    def listed_names(self, which: int) -> tuple[str, ...] | None:
        names = self.names(which)
        return (
            None if names is None else tuple(names.labels() if isinstance(names, Form) else names)
        )


LabelsWithNotes = Labels  # pickles of release 0.2 name it


def with_notes(labels: Labels, forms: Forms | None, approximations: tuple[str, ...] = ()) -> Labels:
    if labels.forms is forms and labels.approximations == approximations:
        return labels
    noted = Labels(*labels)
    noted.forms, noted.approximations = forms, approximations
    return noted


_STATUS, _CAUSE, _USUAL = int(Summary.STATUS), int(Summary.CAUSE), (Status.OPTIMAL, Cause.NONE)
_SENTENCES = {
    Status.OPTIMAL: "Found a local optimum within the tolerance.",
    Status.ACCEPTABLE: "Found a local optimum, though rounding or degeneracy kept it short of tol.",
    Status.INFEASIBLE: (
        "No feasible point was found: the violation is locally least here.{rows} "
        "find_conflict gives limits that cannot hold together; if the rows are nonlinear, "
        "another start may help."
    ),
    Status.UNBOUNDED: (
        "The objective improves without limit at feasible points. "
        "Look for a missing bound or row, or a wrong sign."
    ),
    Status.ITERATION_LIMIT: (
        "Stopped at the iteration limit.{rows} Raise max_iter, or try a better start."
    ),
    Status.TIME_LIMIT: "Stopped at the time limit.{rows} Raise time_limit, or use warm_start.",
    Status.STOPPED: "Stopped at the callback's request.{rows}",
}
_NO_GAIN = (
    "but nothing had improved for a long time, so more is unlikely to help.{rows} "
    "Check that the functions are smooth here, or try another start."
)
_SPECIAL_CASES = {
    (Status.OPTIMAL, Cause.FLAT): (
        "The objective is flat here, so this point is as good as any near it. If it is a product "
        "of small numbers that has underflowed to 0, use its logarithm."
    ),
    (Status.ACCEPTABLE, Cause.NOISE): (
        "Found a local optimum as far as noise in the functions or their differences allows: "
        "it hides gains in the objective of less than about {noise}."
    ),
    (Status.ACCEPTABLE, Cause.KINK): (
        "Found a local optimum on a kink: the gradients close around this point cancel."
    ),
    (Status.ITERATION_LIMIT, Cause.NO_PROGRESS): "Stopped at the iteration limit, " + _NO_GAIN,
    (Status.TIME_LIMIT, Cause.NO_PROGRESS): "Stopped at the time limit, " + _NO_GAIN,
}
_STALLS = {
    Cause.NO_DESCENT: (
        "Stalled: steps no longer make progress.{rows} Check the derivatives with "
        "check_derivatives, and that the functions are smooth."
    ),
    Cause.NO_PROGRESS: (
        "Stalled: steps no longer make progress.{rows} "
        "Check that the functions are smooth here, or try another start."
    ),
    Cause.WORSE_OPTIMUM: (
        "Stalled: this is the best feasible point that was met, but steps from it led only to a "
        "worse local optimum.{rows} Try multistart, or tighter bounds."
    ),
    Cause.SINGULAR: (
        "Stalled: the Newton system is singular or could not be solved accurately.{rows} "
        "Look for redundant rows and extreme scaling, or try another method or linear_solver."
    ),
    Cause.NOISE: (
        "Stalled: the functions are too noisy for finite differences to confirm a solution.{rows} "
        "Give derivatives, compute in float64, or remove a large constant from the objective."
    ),
    Cause.RANDOM: (
        "Stalled: a function gave two different values at one point, so it draws fresh random "
        "numbers or keeps state.{rows} Draw the numbers once, or seed the generator in each call."
    ),
    Cause.DIVERGED: (
        "Stalled: the variables grew without limit.{rows} The problem may be unbounded; add bounds."
    ),
    Cause.SHORT_STEP: (
        "Stalled: MIPS's step length or barrier parameter collapsed.{rows} "
        "The problem may be infeasible; the default method can tell."
    ),
}


def describe(summary: Floats, labels: Labels) -> str:
    """The message for the `Summary` at the head of an output vector."""
    if (summary.item(_STATUS), summary.item(_CAUSE)) == _USUAL:  # `minimize` asks at every call
        return _SENTENCES[_USUAL[0]]
    status, cause = Status(int(summary[Summary.STATUS])), Cause(int(summary[Summary.CAUSE]))
    if status == Status.NOT_RUN:
        return _why_not_run(cause, summary[Summary.INDEX], labels)
    if status == Status.EVALUATION_ERROR:
        return _evaluation_fault(summary, cause, labels)
    sentence = _STALLS[cause] if status == Status.STALLED else _SENTENCES[status]
    sentence = _SPECIAL_CASES.get((status, cause), sentence)
    pairs = summary[Summary.WORST_ROWS : Summary.SIZE].reshape(-1, 2)
    least = 0.0 if status == Status.INFEASIBLE else 1e-8
    rows = [f"{labels.row(int(row))} by {amount:.3g}" for row, amount in pairs if amount > least]
    violated = f" Most violated: {', '.join(rows)}." if rows else ""
    return sentence.format(rows=violated, noise=f"1e{summary[Summary.INDEX]:.0f}")


def _why_not_run(cause: Cause, position: float, labels: Labels) -> str:
    if cause == Cause.NONE:
        return "Not run."
    index = int(position)
    if cause == Cause.BAD_START:
        return f"Not run: x0 is not finite for {labels.variable(index)}."
    if cause == Cause.BAD_PARAMS:
        return f"Not run: {labels.parameter(index)} is not finite."
    which = labels.variable(index) if index < labels.n else labels.row(index - labels.n)
    return f"Not run: the limits of {which} are crossed, NaN, or leave no finite value."


def _evaluation_fault(summary: Floats, cause: Cause, labels: Labels) -> str:
    function, index = Function(int(summary[Summary.FUNCTION])), int(summary[Summary.INDEX])
    name = function.name.lower()
    if cause == Cause.EXCEPTION:
        return f"The {name} callback raised an exception or returned the wrong shape."
    where = ""
    if function in (Function.CONSTRAINTS, Function.JACOBIAN):
        where = f" for {labels.row(index)}"
    elif function != Function.OBJECTIVE and index < labels.n:
        where = f" for {labels.variable(index)}"
    when = "at the start" if summary[Summary.ITERATIONS] == 0 else "at every trial point"
    return (
        f"The {name} returned NaN or infinity{where} {when}. "
        "Start elsewhere, or add bounds that keep x where the functions are smooth."
    )
