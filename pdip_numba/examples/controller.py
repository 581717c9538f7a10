"""Model predictive control in a closed loop: swing a pendulum up on a cart, and hold it there.

At each step the controller plans two seconds ahead, from the state that it measures, and applies
the plan's first force. The next plan starts from this one, shifted by a step. The cart must keep to
its track, which is a soft constraint, since a knock may make that impossible.

Run it with ``python -m pdip_numba.examples.controller [picture.png]``.
"""

import sys
import time
from typing import Any, NamedTuple

import numpy as np

import pdip_numba as pdip

__all__ = ["make_problem", "run"]

STEPS, STEP_LENGTH = 40, 0.05  # of a plan; seconds
MOST_FORCE, TRACK = 15.0, 0.6  # newtons; metres to each side
HANGING = np.array([0.0, np.pi, 0.0, 0.0])  # the cart's place, the angle, and their rates
KNOCK_AT, KNOCK = 80, np.array([0.0, 0.0, 0.0, 2.3])
MOST_ITERATIONS = 10  # for each step but the first


def rates(state: Any, force: Any, pole_mass: float = 0.2) -> Any:
    """Of a cart of 1 kg with a pole of 0.5 m. `state` may have a column for each time."""
    _, angle, speed, spin = state
    sine, cosine = np.sin(angle), np.cos(angle)
    push = force + pole_mass * sine * (0.5 * spin**2 - 9.81 * cosine)
    acceleration = push / (1.0 + pole_mass * sine**2)
    return np.stack([speed, spin, acceleration, (9.81 * sine - acceleration * cosine) / 0.5])


def advance(state: Any, force: Any, length: float = STEP_LENGTH, pole_mass: float = 0.2) -> Any:
    """One step of the midpoint rule."""
    midpoint = state + 0.5 * length * rates(state, force, pole_mass)
    return state + length * rates(midpoint, force, pole_mass)


def cost(x: Any, p: Any) -> Any:
    place, angle, speed, spin = x["state"]
    errors = 2 * place**2 + 20 * (1 - np.cos(angle)) + 0.1 * (speed**2 + spin**2)
    running = np.sum(errors) + 0.02 * np.sum(x["force"] ** 2)
    return running + 10 * errors[-1] + 500 * np.sum(x["overrun"])


def constraints(x: Any, p: Any) -> dict[str, Any]:
    state, place = x["state"], x["state"][0, 1:]
    return {
        "measured": state[:, 0] - p["state"],
        "dynamics": state[:, 1:] - advance(state[:, :-1], x["force"]),
        "track": np.stack([place, -place]) - x["overrun"],
    }


def make_problem() -> pdip.Problem:
    """One plan. Its parameter is the measured state."""
    guess = np.linspace(HANGING, np.zeros(4), STEPS + 1, axis=1)
    return pdip.Problem(
        cost,
        x0={"state": guess, "force": np.zeros(STEPS), "overrun": np.zeros(STEPS)},
        params={"state": HANGING},
        bounds={"force": (-MOST_FORCE, MOST_FORCE), "overrun": (0, None)},
        constraints=constraints,
        constraint_bounds={"measured": (0, 0), "dynamics": (0, 0), "track": (None, TRACK)},
    )


def shifted(parts: dict[str, Any]) -> dict[str, Any]:
    """Each series a step later, with its last entry repeated."""
    return {name: np.concatenate([k[..., 1:], k[..., -1:]], axis=-1) for name, k in parts.items()}


class Record(NamedTuple):
    """Each has a row for each step."""

    states: Any
    forces: Any
    iterations: Any
    seconds: Any


def run(steps: int = 140) -> Record:
    """Control a pendulum whose pole is a tenth heavier than the controller thinks."""
    solver = pdip.Solver(make_problem(), tol=1e-6)
    plan, state, log = solver.solve(), HANGING, []
    warm_start = plan.x, plan.y, plan.z
    for step in range(steps):
        started = time.perf_counter()
        plan = solver.solve(
            params={"state": state}, warm_start=warm_start, max_iter=MOST_ITERATIONS
        )
        force = plan.x["force"][0]
        log.append((state, force, plan.nit, time.perf_counter() - started))
        y = plan.y
        y = shifted(y) | {"measured": y["dynamics"][:, 0]}
        warm_start = shifted(plan.x), y, shifted(plan.z)
        for _ in range(5):
            state = advance(state, force, STEP_LENGTH / 5, pole_mass=0.22)
        state = state + KNOCK * (step == KNOCK_AT)
    return Record(*map(np.array, zip(*log)))


def draw(record: Record, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 6.5), layout="constrained")
    angle, place, force, work = panels = figure.subplots(4, sharex=True)
    times = STEP_LENGTH * np.arange(len(record.forces))
    angle.plot(times, np.degrees(record.states[:, 1]))
    place.plot(times, record.states[:, 0])
    force.step(times, record.forces, where="post")
    work.bar(times, record.iterations, 0.8 * STEP_LENGTH)
    labels = "angle from\nupright (°)", "cart (m)", "force (N)", "iterations"
    limits: Any = [], [-TRACK, TRACK], [-MOST_FORCE, MOST_FORCE], [MOST_ITERATIONS]
    for panel, label, levels in zip(panels, labels, limits):
        panel.set_ylabel(label)
        panel.grid(alpha=0.3)
        panel.axvline(STEP_LENGTH * (KNOCK_AT + 1), color="tab:red", linestyle=":")
        for level in levels:
            panel.axhline(level, color="gray", linestyle="--", linewidth=1)
    angle.annotate(" a knock", (STEP_LENGTH * (KNOCK_AT + 1), 150), color="tab:red")
    work.set_xlabel("time (s)")
    figure.align_ylabels()
    figure.suptitle("Swinging up a pendulum on a cart; dashed lines are limits")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    found = run()
    print(
        f"{len(found.forces)} steps of {found.iterations.mean():.1f} iterations and "
        f"{1e3 * np.median(found.seconds):.2f} ms; the pole ends "
        f"{abs(np.degrees(found.states[-1, 1])):.1f} degrees from upright"
    )
    for name in sys.argv[1:2]:
        draw(found, name)
