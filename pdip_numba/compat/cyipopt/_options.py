"""cyipopt's options: those of the command, and the few that only callbacks give a meaning."""

import numbers
import os
from typing import Any, NamedTuple

import numpy as np

from pdip_numba.compat._ipopt._settings import OptionError, Pair, Settings, read_settings, real
from pdip_numba.compat.cyipopt._tolerances import Tolerances, take_tolerances

# For each callback: the option and the value that say not to call it.
_APPROXIMATIONS = {
    "gradient": ("gradient_approximation", "finite-difference-values"),
    "jacobian": ("jacobian_approximation", "finite-difference-values"),
    "hessian": ("hessian_approximation", "limited-memory"),
}


class Choices(NamedTuple):
    settings: Settings
    approximated: frozenset[str]  # the callbacks that must not be called
    maximize: bool
    tolerances: Tolerances


def checked_pair(keyword: Any, value: Any) -> Pair:
    """An option as text. As in cyipopt, whatever is wrong with it is a `TypeError`."""
    if isinstance(value, bool | np.bool_):
        value = int(value)
    if not isinstance(keyword, str | bytes):
        raise TypeError(f"an option's name must be text, not {keyword!r}")
    name = os.fsdecode(keyword)
    if not isinstance(value, str | bytes | os.PathLike | numbers.Real):
        raise TypeError(f"the option {name} must be text or a number, not {value!r}")
    pair = name, str(value) if isinstance(value, numbers.Real) else os.fsdecode(value)
    if name != "option_file_name":  # the file need not exist before the solve
        read_choices([pair])
    return pair


def read_choices(pairs: list[Pair]) -> Choices:
    """As in Ipopt, a file of options overrides the others, and is skipped if it is missing."""
    files = [pair for pair in pairs if pair[0] == "option_file_name" and os.path.exists(pair[1])]
    try:
        settings = read_settings([pair for pair in pairs if pair[0] != "option_file_name"] + files)
        tolerances = take_tolerances(settings.ignored)
        scale = real("obj_scaling_factor", settings.ignored.get("obj_scaling_factor", "1"))
    except OptionError as error:
        raise TypeError(str(error)) from None
    if scale < 0:
        del settings.ignored["obj_scaling_factor"]
    approximated = set()
    for callback, (name, approximation) in _APPROXIMATIONS.items():
        value = settings.ignored.pop(name, "exact").lower()
        if value == approximation:
            approximated.add(callback)
        elif value != "exact":
            raise TypeError(f"{name} must be 'exact' or {approximation!r}, not {value!r}")
    return Choices(settings, frozenset(approximated), scale < 0, tolerances)
