"""Grids whose transformers shift the phase, against pandapower's own power flow."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from pdip_numba.compat import use_in_pypower
from pdip_numba.compat._pypower._start import no_load_angles


@pytest.mark.parametrize("name", ["panda_four_load_branch", "mv_oberrhein"])
@pytest.mark.filterwarnings("ignore")
def test_a_grid_with_no_freedom_gets_its_power_flow(name):
    grid = getattr(pandapower.networks, name)()
    assert set(grid.trafo.shift_degree) == {150}
    pp.runpp(grid, numba=False)
    expected = grid.res_bus[["vm_pu", "va_degree"]].to_numpy()
    grid.ext_grid["min_p_mw"] = 0.0  # which makes pandapower start it at 5e8 MW
    for source in grid.ext_grid.index:
        pp.create_poly_cost(grid, source, "ext_grid", 1.0)
    with use_in_pypower("pandapower", max_it=12):
        pp.runopp(grid, numba=False)
    np.testing.assert_allclose(grid.res_bus[["vm_pu", "va_degree"]], expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_the_end_of_a_power_flow_that_diverged_is_not_taken_for_a_start():
    grid = pandapower.networks.create_kerber_landnetz_kabel_2()
    pp.runpp(grid, numba=False)
    expected = grid.res_bus[["vm_pu", "va_degree"]].to_numpy()
    pp.create_poly_cost(grid, 0, "ext_grid", 1.0)
    with use_in_pypower("pandapower", max_it=12):
        pp.runopp(grid, numba=False, init="pf")
    np.testing.assert_allclose(grid.res_bus[["vm_pu", "va_degree"]], expected, atol=1e-4)


def angles_of(branches, buses):
    bus, branch = np.zeros((buses, 13)), np.zeros((len(branches), 13))
    bus[0, [1, 8]] = 3, 10.0
    branch[:, [0, 1, 3, 9, 10]] = branches
    return np.degrees(no_load_angles(bus, branch))


def test_shifts_that_differ_by_a_whole_turn_agree():
    angles = angles_of([(0, 1, 0.1, 330, 1), (0, 2, 0.1, -30, 1), (1, 2, 0.1, 0, 1)], 3)
    np.testing.assert_allclose(angles % 360, [10, 40, 40], atol=1e-6)


def test_a_loop_shares_a_shift_by_impedance_and_open_branches_do_not_count():
    angles = angles_of([(0, 1, 0.1, 20, 1), (0, 1, 0.3, 0, 1), (1, 2, 0.1, 150, 0)], 3)
    np.testing.assert_allclose(angles, [10, -5, 0], atol=1e-6)
