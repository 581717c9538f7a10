"""The ``pdip`` command.

Each subcommand is imported only when it runs, so that help, the version and most mistakes are
answered without waiting for Numba.
"""

import importlib
import io
import os
import sys
from collections.abc import Sequence

from pdip_numba._version import __version__
from pdip_numba.cli._console import Exit, UsageError, explain, note

__all__ = ["main"]

_AMPL_FLAGS = ("-AMPL", "-s", "-e")  # -s asks for a .sol file; -e for no echo of the options


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command on `arguments`, by default the process's own, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a model's names may be in any script
    try:
        code = _dispatch(list(sys.argv[1:] if arguments is None else arguments))
        print(end="", flush=True)  # a closed pipe or a full disk must show up here, not at exit
        return int(code)
    except KeyboardInterrupt:
        note("interrupted")
        return Exit.INTERRUPTED.value
    except BrokenPipeError:
        # Python flushes once more as it exits, which would print the same error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.BROKEN_PIPE.value
    except (UsageError, OSError, MemoryError) as error:
        note(f"error: {explain(error)}")
        return Exit.MISTAKE.value


def _dispatch(words: list[str]) -> int:
    # Pyomo asks for the version before it solves, and waits 2 s at most.
    if words[:1] in (["-v"], ["--version"]) or words == ["version"]:
        print(f"pdip {__version__}")
        return Exit.SUCCESS
    if "-AMPL" in words or ("-s" in words and words[0] not in ("solve", "batch")):
        from pdip_numba.cli import _ampl

        return _ampl.run([word for word in words if word not in _AMPL_FLAGS])

    from pdip_numba.cli._arguments import parse

    try:
        command, arguments = parse(words)
    except SystemExit:  # the help has been printed; mistakes raise UsageError
        return Exit.SUCCESS
    return int(importlib.import_module(f"{__name__}._{command}").run(arguments))
