"""Turn ``key=value`` words into the solver's options. Ipopt's names are understood too."""

import dataclasses
import difflib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pdip_numba.cli._console import UsageError
from pdip_numba.cli._ipopt._names import OTHER_LINEAR_SOLVERS, SYNONYMS, is_ipopt_option
from pdip_numba.options import Options

SOLVER_OPTIONS = {
    field.name: field
    for field in dataclasses.fields(Options)
    if field.name not in ("verbose", "history", "callback")  # the command sets these itself
}
COMMAND_OPTIONS = {
    "print_level": "0 prints nothing, 1 to 4 a summary, and 5 (the default) or more the table too.",
    "warm_start_init_point": "With yes, start from the file's duals, ipopt_zL_in and ipopt_zU_in.",
    "option_file_name": "Read more options from this file: `key value` lines, with # comments.",
}
TABLE_LEVEL = 5

Pair = tuple[str, str]

# AMPL's users write `key=value`, `key = value` and `key value`.
_PHRASE = re.compile(r"""([^\s=]*)\s*=?\s*("[^"]*"|'[^']*'|\S*)\s*""")
_TRUTH = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
_LARGEST_OPTION_FILE = 2**20


@dataclasses.dataclass
class Settings:
    options: dict[str, Any] = dataclasses.field(default_factory=dict)  # keywords of `solve`
    print_level: int = TABLE_LEVEL
    warm_start: bool = False
    ignored: list[str] = dataclasses.field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        names = ", ".join(dict.fromkeys(self.ignored))
        return [f"ignored these options, which only Ipopt has: {names}"] if names else []

    def signature(self) -> str:
        """All that differs from the defaults and can change a result, spelled one way."""
        changed = {k: v for k, v in self.options.items() if v != SOLVER_OPTIONS[k].default}
        if self.warm_start:
            changed["warm_start_init_point"] = "yes"
        return " ".join(f"{name}={value}" for name, value in sorted(changed.items()))


def split_phrases(text: str) -> list[Pair]:
    phrases = _PHRASE.finditer(text.strip())
    return [(phrase[1], _unquoted(phrase[2])) for phrase in phrases if phrase[0]]


def split_words(words: Iterable[str]) -> list[Pair]:
    """The pairs on a command line, where a file's name may hold spaces without quotes."""
    pairs: list[Pair] = []
    pending: list[str] = []
    for word in words:
        name, equals, value = word.partition("=")
        if value and equals and name in ("option_file_name", "output_file"):
            pairs += [*split_phrases(" ".join(pending)), (name, _unquoted(value))]
            pending.clear()
        else:
            pending.append(word)
    return pairs + split_phrases(" ".join(pending))


def read_settings(pairs: Iterable[Pair]) -> Settings:
    """Check the pairs and gather them. Of two values for one option the later is used."""
    settings = Settings()
    for name, text in pairs:
        for pair in _read_option_file(text) if name == "option_file_name" else [(name, text)]:
            _apply(settings, *pair)
    return settings


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


def _read_option_file(name: str) -> list[Pair]:
    if not name:  # Ipopt's way to ask for no file
        return []
    with Path(name).open("rb") as file:
        data = file.read(_LARGEST_OPTION_FILE + 1)
    if len(data) > _LARGEST_OPTION_FILE:
        raise UsageError(f"{name} is too large to be a file of options")
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    lines = data.decode(encoding, "replace").splitlines()
    return [pair for line in lines for pair in split_phrases(line.partition("#")[0])]


def _apply(settings: Settings, given_name: str, text: str) -> None:
    name = SYNONYMS.get(given_name, given_name)
    if name == "option_file_name":
        raise UsageError("a file of options cannot name another one")
    if name not in SOLVER_OPTIONS and name not in COMMAND_OPTIONS and not is_ipopt_option(name):
        raise UsageError(_unknown(name))
    if not text:
        raise UsageError(f"the option {given_name} needs a value, as in {given_name}=VALUE")
    if name == "print_level":
        if not re.fullmatch("[0-9]{1,2}", text):
            raise UsageError(f"{given_name} must be a whole number from 0 to 12, not {text!r}")
        settings.print_level = int(text)
    elif name == "warm_start_init_point":
        settings.warm_start = _truth(name, text)
    elif name == "linear_solver" and text.lower() in OTHER_LINEAR_SOLVERS:
        settings.ignored.append(f"{name}={text}")
    elif name in SOLVER_OPTIONS:
        settings.options[name] = _checked_value(name, given_name, text)
    elif name == "obj_scaling_factor" and text.startswith("-"):
        # Ipopt maximises then, so ignoring it would solve another problem.
        raise UsageError("a negative obj_scaling_factor is not supported; maximise in the model")
    elif name != "wantsol":  # with -AMPL a .sol file is always written
        settings.ignored.append(name)


def _unknown(name: str) -> str:
    close = difflib.get_close_matches(name, [*SOLVER_OPTIONS, *COMMAND_OPTIONS, *SYNONYMS], 1)
    hint = f"did you mean {close[0]!r}?" if close else "`pdip options` lists them"
    return f"{name!r} is not one of the options; {hint}"


def _truth(name: str, text: str) -> bool:
    if text.lower() not in _TRUTH:
        raise UsageError(f"{name} must be yes or no, not {text!r}")
    return _TRUTH[text.lower()]


def _checked_value(name: str, given_name: str, text: str) -> Any:
    default = SOLVER_OPTIONS[name].default
    value: Any = text
    if isinstance(default, bool):
        value = _truth(name, text)
    elif not isinstance(default, str):
        value = _number(text, whole=isinstance(default, int))
    try:
        Options(**{name: value})
    except ValueError as error:
        raise UsageError(str(error).replace(name, given_name, 1)) from None
    return value


def _number(text: str, whole: bool) -> float | str:
    """The number, or the text itself for `Options` to refuse in its own words."""
    try:
        value = float(text.lower().replace("d", "e"))  # Ipopt takes Fortran's 1d-8
    except ValueError:
        return text
    return int(value) if whole and value.is_integer() else value
