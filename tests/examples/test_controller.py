"""The closed-loop example, judged by what the simulated pendulum does."""

import numpy as np
import pytest

from pdip_numba.examples import controller


def test_the_pendulum_is_swung_up_and_survives_its_knock(tmp_path):
    record = controller.run()
    place, angle = record.states.T[:2]
    assert abs(np.sin(angle[[controller.KNOCK_AT, -1]] / 2)).max() < 0.02
    assert abs(place[: controller.KNOCK_AT]).max() < controller.TRACK + 0.02
    assert abs(record.forces).max() <= controller.MOST_FORCE
    assert record.iterations.max() <= controller.MOST_ITERATIONS and record.iterations.mean() < 5
    pytest.importorskip("matplotlib")
    controller.draw(record, tmp_path / "loop.png")
    assert (tmp_path / "loop.png").read_bytes().startswith(b"\x89PNG")
