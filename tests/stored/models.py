"""What the stored files were made from. They name these functions and hold digests of their code,
so nothing here may change.
"""

import numpy as np

import pdip_numba as pdip

WEIGHTS = np.array([1.0, 1.0])
TARGETS = np.column_stack([np.arange(2.0, 14.0), np.ones(12)])  # for `disc`
STARTS = np.column_stack([np.arange(12.0) / 4, np.ones(12)])  # for plan.nl


def distance(x, p):
    return np.sum(WEIGHTS * (x - p) ** 2)


def checked_distance(x, p):
    if p[0] < 0:
        raise ValueError("a target to the left")
    return distance(x, p)


def distance_gradient(x, p):
    return 2 * WEIGHTS * (x - p)


def radius(x, p):
    return np.array([x[0] * x[0] + x[1] * x[1]])


def radius_jacobian(x, p):
    return 2 * x


def wrong_gradient(x, p):
    return np.array([2 * (x[0] - p[0]), 7.0])


def two_wells(x):
    return (x[0] ** 2 - 1) ** 2 + 0.1 * x[0]


def disc(objective=distance, **keywords):
    """The point of the unit disc that is nearest to `params`."""
    return pdip.Problem(
        objective,
        [0.0, 0.0],
        bounds=(-2, [2, 3]),
        constraints=radius,
        constraint_bounds=(None, 1.0),
        linear=([[1.0, -1.0]], -5, 5),
        params=[3.0, 4.0],
        variable_names=["east", "north"],
        row_names=["disc", "band"],
        **keywords,
    )


def disc_by_hand():
    return disc(
        checked_distance,
        gradient=distance_gradient,
        jacobian=radius_jacobian,
        jacobian_structure=([0, 0], [0, 1]),
        trace=False,
    )
