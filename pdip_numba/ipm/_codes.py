"""The integer codes by which the compiled solver reports to Python."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. `OPTIMAL` and `ACCEPTABLE` are success."""

    OPTIMAL = 0
    ACCEPTABLE = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    ITERATION_LIMIT = 4
    TIME_LIMIT = 5
    EVALUATION_ERROR = 6
    STALLED = 7
    STOPPED = 8
    NOT_RUN = 9


RUNNING = -1  # in place of a status, while a run goes on
CARRY_ON = -2  # from a plug-in that has nothing to say


class Cause(enum.IntEnum):
    """What lies behind a status that has more than one cause."""

    NONE = 0
    NOT_FINITE = 1
    EXCEPTION = 2
    NO_DESCENT = 3
    SINGULAR = 4
    NOISE = 5
    BAD_START = 6
    BAD_LIMITS = 7
    BAD_PARAMS = 8
    DIVERGED = 9
    SHORT_STEP = 10
    NO_PROGRESS = 11  # as NO_DESCENT, with none of the user's derivatives to suspect
    WORSE_OPTIMUM = 12
    FLAT = 13
    RANDOM = 14
    KINK = 15


class Event(enum.IntEnum):
    """Why the loop returned. The codes that it shares with `Outcome` mean the same."""

    FINISHED = 0
    RAISED = 1
    PAUSED = 2
    PATTERN_GREW = 3


class Stage(enum.IntEnum):
    """Where the loop goes on when it is entered."""

    START = 0
    EXAMINE = 1
    STEP = 2
    DONE = 3


class Moment(enum.IntEnum):
    """When a plug-in is called."""

    START = 0  # x is set, and nothing has been evaluated
    BEFORE_DERIVATIVES = 1
    AFTER_ERRORS = 2
    BEFORE_SEARCH = 3
    AFTER_SEARCH = 4  # before its step is taken
    AFTER_FAILED_SEARCH = 5
    BEFORE_VERDICT = 6  # of success or infeasibility, which is in `Run.status`
    BEFORE_SCALING = 7  # with the start's first derivatives; RUNNING has them evaluated again


class Phase(enum.IntEnum):
    """What the default method's steps are for."""

    NEWTON = 0
    QUADRATIC = 1  # the same, while the problem behaves as a convex linear or quadratic program
    RESTORATION = 2


class Approach(enum.IntEnum):
    """How an attempt begins. Fresh starts take the last four in order."""

    AS_GIVEN = 0
    FROM_BEST = 1
    SMOOTHED = 2
    CAUTIOUS = 3  # from the same start, restoring feasibility first
    NUDGED = 4
    NEAR_ORIGIN = 5
    DISTANT = 6


class Summary(enum.IntEnum):
    """The numbers at the head of an output vector; x, z, y and the rows' values follow them."""

    STATUS = 0
    CAUSE = 1
    FUNCTION = 2  # the callback at fault
    INDEX = 3  # the variable or row at fault; or the power of ten of the noise
    OBJECTIVE = 4
    ITERATIONS = 5
    VIOLATION = 6
    OPTIMALITY = 7
    CALLS = 8  # one for each of the five callbacks
    WORST_ROWS = 13  # three pairs: a row, or -1, and its violation
    SIZE = 19
