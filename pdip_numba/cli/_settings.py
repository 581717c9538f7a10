"""Read the ``key=value`` words of a command line: Ipopt's, and those that AMPL's solvers add."""

import dataclasses
import re
from collections.abc import Iterable

from pdip_numba.cli._console import UsageError
from pdip_numba.compat._ipopt import _settings as ipopt
from pdip_numba.compat._ipopt._settings import OptionError, Pair, split_phrases, unquoted

AMPL_OPTIONS = {
    "objno": "Which objective to use: 1 (the default) is the first, and 0 is none.",
    "version": "Print the version first. It takes no value.",
}


@dataclasses.dataclass
class Settings(ipopt.Settings):
    objno: int = 1
    version: bool = False


def split_words(words: Iterable[str]) -> list[Pair]:
    """The pairs on a command line, where a file's name may hold spaces without quotes."""
    pairs: list[Pair] = []
    pending: list[str] = []
    for word in words:
        name, equals, value = word.partition("=")
        if value and equals and name in ("option_file_name", "output_file"):
            pairs += [*split_phrases(" ".join(pending)), (name, unquoted(value))]
            pending.clear()
        else:
            pending.append(word)
    return pairs + split_phrases(" ".join(pending))


def read_settings(pairs: Iterable[Pair]) -> Settings:
    try:
        settings = Settings(**vars(ipopt.read_settings(pairs, AMPL_OPTIONS)))
        settings.version = ipopt.truth("version", settings.ignored.pop("version", "no"))
    except OptionError as error:
        raise UsageError(str(error)) from None
    objno = settings.ignored.pop("objno", "1")
    if not re.fullmatch("[0-9]{1,9}", objno):
        raise UsageError(f"objno must be a whole number, at least 0, not {objno!r}")
    settings.objno = int(objno)
    settings.ignored.pop("wantsol", None)  # with -AMPL a .sol file is always written
    if settings.ignored.get("obj_scaling_factor", "").startswith("-"):
        # Ipopt maximises then, so ignoring it would solve another problem.
        raise UsageError("a negative obj_scaling_factor is not supported; maximise in the model")
    return settings
