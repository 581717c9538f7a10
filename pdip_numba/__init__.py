from pdip_numba.formats._nl import read_nl
from pdip_numba.problem import Problem
