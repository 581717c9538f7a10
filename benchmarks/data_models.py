"""Models over data, as SciPy's users write them. Each gives the keywords of `minimize`.

`scale` multiplies the rows of data, where the model has a number of rows to choose.
"""

import numpy as np
from scipy import linalg, signal, sparse, special, stats
from scipy.optimize import Bounds
from scipy.spatial.distance import cdist


def _regressors(rows, columns):
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(int(rows)), rng.normal(size=(int(rows), columns - 1))])
    X[:, 2:] += 0.7 * X[:, 1:-1]  # neighbours are correlated, as in real data
    return rng, X, X @ rng.normal(size=columns) / np.sqrt(2 * columns)


def poisson_regression(scale=1):
    rng, X, centre = _regressors(30_000 * scale, 40)
    y = rng.poisson(np.exp(centre))
    return dict(fun=lambda b: np.sum(np.exp(X @ b) - y * (X @ b)), x0=np.zeros(40))


def censored_weibull(scale=1):
    rng, X, centre = _regressors(8000 * scale, 6)
    life = np.exp(centre) * rng.weibull(1.5, len(X))
    is_censored, time = life > 2, np.minimum(life, 2)

    def loss(p):
        lives = stats.weibull_min(p[-1], scale=np.exp(X @ p[:-1]))
        return -np.sum(np.where(is_censored, lives.logsf(time), lives.logpdf(time)))

    return dict(fun=loss, x0=np.r_[np.zeros(6), 1], bounds=[(None, None)] * 6 + [(0.1, None)])


def normal_mixture(scale=1):
    rng = np.random.default_rng(1)
    group = rng.integers(0, 3, int(10_000 * scale))
    values = rng.normal(np.take([-2, 1, 4], group), np.take([1, 0.5, 1], group))

    def loss(p):
        parts = stats.norm.logpdf(values[:, None], p[2:5], np.exp(p[5:]))
        return -special.logsumexp(special.log_softmax(np.r_[0, p[:2]]) + parts, axis=1).sum()

    return dict(fun=loss, x0=[0, 0, -1, 0.5, 3, 0, 0, 0])


def sparse_classifier(scale=1):
    rng = np.random.default_rng(1)
    X = sparse.random(int(10_000 * scale), 200, 0.03, "csr", random_state=rng)
    y = np.sign(X @ rng.normal(size=200) + rng.normal(size=X.shape[0]))
    return dict(fun=lambda w: np.logaddexp(0, -y * (X @ w)).sum() + w @ w / 2, x0=np.zeros(200))


def arma_loop(scale=1):
    y = signal.lfilter([1, 0.4], [1, -0.6], np.random.default_rng(1).normal(size=int(3000 * scale)))

    def loss(p):
        error = np.zeros(len(y))
        for t in range(1, len(y)):
            error[t] = y[t] - p[0] - p[1] * y[t - 1] - p[2] * error[t - 1]
        return -stats.norm.logpdf(error, 0, p[3]).sum()

    return dict(
        fun=loss, x0=[0, 0, 0, 1], bounds=Bounds([-1, -0.99, -0.99, 0.01], [1, 0.99, 0.99, 9])
    )


def risk_budget(scale=1):
    rng = np.random.default_rng(1)
    returns = 0.1 * rng.normal(size=(900, 300)) + 0.1 * rng.normal(size=(900, 1))
    covariance, gain = np.cov(returns.T), rng.uniform(0, 0.1, 300)
    rows = [
        dict(type="eq", fun=lambda w: w.sum() - 1),
        dict(type="ineq", fun=lambda w: 0.105 - np.sqrt(w @ covariance @ w)),
    ]
    return dict(
        fun=lambda w: -gain @ w, x0=np.full(300, 1 / 300), bounds=Bounds(0, 0.1), constraints=rows
    )


def matern_process(scale=1):
    rng = np.random.default_rng(1)
    X = rng.uniform(-2, 2, (200, 3))
    y = np.sin(X @ [1, 2, 0.3]) + 0.1 * rng.normal(size=200)

    def loss(t):
        distance = np.sqrt(3) * cdist(X / np.exp(t[:3]), X / np.exp(t[:3]))
        kernel = np.exp(t[3]) * (1 + distance) * np.exp(-distance) + np.exp(t[4]) * np.eye(200)
        factor = linalg.cho_factor(kernel, lower=True)
        return y @ linalg.cho_solve(factor, y) / 2 + np.log(np.diag(factor[0])).sum()

    return dict(fun=loss, x0=np.zeros(5), bounds=Bounds(-7, 5))


def impedance_fit(scale=1):
    s = 1j * np.logspace(-1, 4, int(2000 * scale))

    def impedance(p):
        return p[0] + 1 / (1 / p[1] + p[2] * s ** p[3])

    noise = 0.01 * np.random.default_rng(1).normal(size=len(s))
    measured = impedance([1, 5, 0.02, 0.8]) * (1 + noise)
    return dict(
        fun=lambda p: np.sum(np.abs(impedance(p) / measured - 1) ** 2),
        x0=[2, 3, 0.05, 0.7],
        bounds=Bounds(1e-3, [9, 9, 1, 1]),
    )


WITH_ROWS = (
    poisson_regression, censored_weibull, normal_mixture,
    sparse_classifier, arma_loop, impedance_fit,
)  # fmt: skip
MODELS = {model.__name__: model for model in (*WITH_ROWS, risk_budget, matern_process)}
