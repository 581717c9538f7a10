"""The conventions of PYPOWER and pandapower, behind `compat.pips`."""
