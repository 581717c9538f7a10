"""Turn pairs of a name and a text, Ipopt's or our own, into the settings of a solve."""

import dataclasses
import difflib
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from pdip_numba.compat._ipopt._names import OTHER_LINEAR_SOLVERS, SYNONYMS, is_ipopt_option
from pdip_numba.options import Options

SOLVER_OPTIONS = {
    field.name: field
    for field in dataclasses.fields(Options)
    if field.name not in ("verbose", "history", "callback")  # each front sets these itself
}
FRONT_OPTIONS = {
    "print_level": "0 prints nothing, 1 to 4 a summary, and 5 (the default) or more the table too.",
    "output_file": "Write the log to this file as well.",
    "file_print_level": "The print_level of output_file. Default: 5.",
    "file_append": "With yes, add to output_file and do not replace it.",
    "warm_start_init_point": "With yes, start from the file's duals, ipopt_zL_in and ipopt_zU_in.",
    "nlp_lower_bound_inf": "A lower limit at or below this is open.",
    "nlp_upper_bound_inf": "An upper limit at or above this is open.",
    "option_file_name": "Read more options from this file: `key value` lines, with # comments.",
}
TABLE_LEVEL = 5

Pair = tuple[str, str]

# AMPL's users write `key=value`, `key = value` and `key value`, but `version` by itself.
_PHRASE = re.compile(
    r"""(?P<switch>version)(?!\s*[=0-9]|\S)\s*"""
    r"""|(?P<name>[^\s=]*)\s*=?\s*(?P<text>"[^"]*"|'[^']*'|\S*)\s*"""
)
_TRUTH = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
_LARGEST_OPTION_FILE = 2**20
_ALWAYS_OPEN = 1e19  # the solver's own infinity, which is Ipopt's default too


class OptionError(ValueError):
    """An option's name is unknown, or its value is not allowed."""


@dataclasses.dataclass
class Settings:
    options: dict[str, Any] = dataclasses.field(default_factory=dict)  # keywords of `solve`
    print_level: int = TABLE_LEVEL
    output_file: str = ""
    file_print_level: int = TABLE_LEVEL
    file_append: bool = False
    warm_start_init_point: bool = False
    nlp_lower_bound_inf: float = -math.inf
    nlp_upper_bound_inf: float = math.inf
    # The names and texts of all else. A front takes out those that it can act on.
    ignored: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def notes(self) -> list[str]:
        names = [f"{k}={v}" if k == "linear_solver" else k for k, v in self.ignored.items()]
        return [f"ignored these options, which only Ipopt has: {', '.join(names)}"] if names else []

    def signature(self) -> str:
        """All that differs from the defaults and can change a result, spelled one way."""
        changed = {k: v for k, v in self.options.items() if v != SOLVER_OPTIONS[k].default}
        if self.warm_start_init_point:
            changed["warm_start_init_point"] = "yes"
        for name in ("nlp_lower_bound_inf", "nlp_upper_bound_inf"):
            if math.isfinite(getattr(self, name)):
                changed[name] = getattr(self, name)
        return " ".join(f"{name}={value}" for name, value in sorted(changed.items()))

    def opened(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        """These limits, without those that the settings count as infinite."""
        is_range = lower != upper
        return (
            np.where(is_range & (lower <= self.nlp_lower_bound_inf), -np.inf, lower),
            np.where(is_range & (upper >= self.nlp_upper_bound_inf), np.inf, upper),
        )


def split_phrases(text: str) -> list[Pair]:
    return [
        (phrase["switch"], "1") if phrase["switch"] else (phrase["name"], unquoted(phrase["text"]))
        for phrase in _PHRASE.finditer(text.strip())
        if phrase[0]
    ]


def unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


def read_settings(pairs: Iterable[Pair], also_known: Iterable[str] = ()) -> Settings:
    """Check the pairs and gather them. Of two values for one option the later is used.

    Those `also_known` to the caller are left in `ignored`, for it to take out.
    """
    settings, known = Settings(), [*SOLVER_OPTIONS, *FRONT_OPTIONS, *SYNONYMS, *also_known]
    for pair in pairs:
        for name, text in _read_option_file(pair[1]) if pair[0] == "option_file_name" else [pair]:
            if name not in known and not is_ipopt_option(name):
                close = difflib.get_close_matches(name, known, 1)
                hint = f"did you mean {close[0]!r}?" if close else "`pdip options` lists them"
                raise OptionError(f"{name!r} is not one of the options; {hint}")
            _apply(settings, name, text)
    return settings


def _read_option_file(name: str) -> list[Pair]:
    if not name:  # Ipopt's way to ask for no file
        return []
    with Path(name).open("rb") as file:
        data = file.read(_LARGEST_OPTION_FILE + 1)
    if len(data) > _LARGEST_OPTION_FILE:
        raise OptionError(f"{name} is too large to be a file of options")
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    lines = data.decode(encoding, "replace").splitlines()
    return [pair for line in lines for pair in split_phrases(line.partition("#")[0])]


def _apply(settings: Settings, given_name: str, text: str) -> None:
    name = SYNONYMS.get(given_name, given_name)
    if name == "option_file_name":
        raise OptionError("a file of options cannot name another one")
    if name == "output_file":  # an empty name asks for no file
        settings.output_file = text
    elif not text:
        raise OptionError(f"the option {given_name} needs a value, as in {given_name}=VALUE")
    elif name in ("print_level", "file_print_level"):
        if not re.fullmatch("[0-9]{1,2}", text):
            raise OptionError(f"{given_name} must be a whole number from 0 to 12, not {text!r}")
        setattr(settings, name, int(text))
    elif name in ("warm_start_init_point", "file_append"):
        setattr(settings, name, truth(name, text))
    elif name in ("nlp_lower_bound_inf", "nlp_upper_bound_inf"):
        limit = real(name, text)
        setattr(settings, name, limit if abs(limit) < _ALWAYS_OPEN else limit * math.inf)
    elif name in SOLVER_OPTIONS and not _names_other_linear_solver(name, text):
        settings.options[name] = _checked_value(name, given_name, text)
    else:
        settings.ignored[name] = text


def _names_other_linear_solver(name: str, text: str) -> bool:
    return name == "linear_solver" and text.lower() in OTHER_LINEAR_SOLVERS


def truth(name: str, text: str) -> bool:
    if text.lower() not in _TRUTH:
        raise OptionError(f"{name} must be yes or no, not {text!r}")
    return _TRUTH[text.lower()]


def real(name: str, text: str) -> float:
    value = _number(text, whole=False)
    if isinstance(value, str) or math.isnan(value):
        raise OptionError(f"{name} must be a number, not {text!r}")
    return value


def _checked_value(name: str, given_name: str, text: str) -> Any:
    default = SOLVER_OPTIONS[name].default
    value: Any = text
    if isinstance(default, bool):
        value = truth(name, text)
    elif not isinstance(default, str):
        value = _number(text, whole=isinstance(default, int))
    try:
        Options(**{name: value})
    except ValueError as error:
        raise OptionError(str(error).replace(name, given_name, 1)) from None
    return value


def _number(text: str, whole: bool) -> float | str:
    """The number, or the text itself for `Options` to refuse in its own words."""
    try:
        value = float(text.lower().replace("d", "e"))  # Ipopt takes Fortran's 1d-8
    except ValueError:
        return text
    return int(value) if whole and value.is_integer() else value
