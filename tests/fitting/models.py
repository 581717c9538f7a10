"""Models and data that the tests of fitting share."""

import math

import numpy as np

X = np.linspace(0.0, 4.0, 30)
TRUE = np.array([2.5, 1.3, 0.5])


def decay(x, a, b, c):
    return a * np.exp(-b * x) + c


def decay_jacobian(x, a, b, c):
    return np.column_stack([np.exp(-b * x), -a * x * np.exp(-b * x), np.ones_like(x)])


def opaque_decay(x, a, b, c):
    """It cannot be traced."""
    return np.array([a * math.exp(-float(repr(float(b))) * t) + c for t in x])


def mixed_decay(x, a, b, c):
    """The same values, but not by one formula for all the points."""
    return np.concatenate([decay(x[:3], a, b, c), c + a / np.exp(b * x[3:])])


def noisy(x=X, fits=None, seed=0):
    shape = len(x) if fits is None else (fits, len(x))
    return decay(x, *TRUE) + 0.05 * np.random.default_rng(seed).normal(size=shape)


def exact_fit(x, y, sigma=1.0):
    """By the Gauss-Newton method in NumPy: the parameters, and their covariance."""
    p = TRUE.copy()
    for _ in range(40):
        jacobian = decay_jacobian(x, *p) / np.reshape(sigma, (-1, 1))
        residuals = (decay(x, *p) - y) / sigma
        p -= np.linalg.lstsq(jacobian, residuals, rcond=None)[0]
    return p, np.linalg.inv(jacobian.T @ jacobian) * (residuals @ residuals) / (len(x) - 3)
