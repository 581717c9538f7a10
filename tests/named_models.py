"""One model by name, and the same model packed into vectors by hand."""

import numpy as np

import pdip_numba as pdip

STEPS = 5
X0 = {"state": np.zeros((2, STEPS + 1)), "push": np.zeros(STEPS), "slack": 1.0}
PARAMS = {"start": [1.0, 0.0], "goal": 3}
BOUNDS = {"push": (-2, 2), "slack": (0, None)}
LIMITS = {"begin": (0, 0), "dynamics": (0, 0), "wall": (None, 2.5)}


def cost(x, p):
    misses = x["state"][0] - p["goal"]
    return misses @ misses + 0.1 * x["push"] @ x["push"] + 5 * x["slack"] ** 2


def rows(x, p):
    state, speed = x["state"], x["state"][1, :-1]
    rates = np.stack([speed, x["push"] - 0.1 * speed**3])
    return {
        "begin": state[:, 0] - p["start"],
        "dynamics": state[:, 1:] - state[:, :-1] - 0.5 * rates,
        "wall": state[0, -1] - x["slack"],
    }


def cart(objective=cost, **keywords):
    given = {"bounds": BOUNDS, "constraints": rows, "constraint_bounds": LIMITS, "params": PARAMS}
    return pdip.Problem(objective, X0, **given | keywords)


def packed(parts, batched=False):
    return np.concatenate(
        [np.reshape(k, (len(k), -1) if batched else -1) for k in parts.values()], -1
    )


def packed_cart():
    def unpacked(x, p):
        named = {"state": x[:12].reshape(2, 6), "push": x[12:17], "slack": x[17]}
        return named, {"start": p[:2], "goal": p[2]}

    return pdip.Problem(
        lambda x, p: cost(*unpacked(x, p)),
        packed(X0),
        bounds=(np.r_[[-np.inf] * 12, [-2] * 5, 0], np.r_[[np.inf] * 12, [2] * 5, np.inf]),
        constraints=lambda x, p: tuple(rows(*unpacked(x, p)).values()),
        constraint_bounds=(np.r_[[0] * 12, -np.inf], np.r_[[0] * 12, 2.5]),
        params=[1.0, 0.0, 3.0],
    )
