"""The subcommands, their arguments and their help."""

import argparse
import os
import re
from pathlib import Path
from typing import NoReturn

from pdip_numba._version import __version__
from pdip_numba.cli._console import UsageError
from pdip_numba.cli._options import meaning
from pdip_numba.cli._settings import Settings, read_settings, split_words
from pdip_numba.compat._ipopt._settings import SOLVER_OPTIONS

_EPILOG = """\
As a solver for AMPL, Pyomo or JuMP:
  pdip STUB -AMPL [KEY=VALUE ...]    read STUB.nl and write STUB.sol; options may
                                     also be in the variable pdip_options
  pdip -s STUB [KEY=VALUE ...]       the same

Exit codes: 0 solved, 1 not solved, 2 a mistake in the arguments or files,
130 interrupted. With -AMPL, 0 means that the .sol file was written."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


def parse(words: list[str]) -> tuple[str, argparse.Namespace]:
    """The subcommand's name and its arguments, whose options are gathered in `settings`."""
    parser, commands = _build_parsers()
    name = "options" if words[:1] == ["-="] else words[0] if words else ""
    if name not in commands:
        if name.endswith((".nl", ".nl.gz")):
            raise UsageError(f"a command is missing; did you mean `pdip solve {name}`?")
        parser.parse_args(words)  # prints the help, or says what is wrong
        parser.error("the command must come first")
    # Flags may stand between positional words, which argparse cannot do through a parent parser.
    arguments = commands[name].parse_intermixed_args(words[1:])
    if name in ("solve", "batch"):
        _separate_paths_and_settings(arguments, commands[name])
    if name == "batch":
        _set_aside_options_for_one_model(arguments.settings)
    return name, arguments


def _set_aside_options_for_one_model(settings: Settings) -> None:
    if settings.objno != 1:
        raise UsageError("objno is for one model; a batch uses the first objective of each")
    if settings.output_file:
        settings.ignored["output_file"] = settings.output_file


def _separate_paths_and_settings(
    arguments: argparse.Namespace, parser: argparse.ArgumentParser
) -> None:
    pairs, arguments.paths = [], []
    for word in arguments.words:
        if re.match(r"\w+=|version$", word) and not os.path.lexists(word):
            pairs += split_words([word])
        elif word:  # an unset shell variable must not come to mean the current folder
            arguments.paths.append(Path(word))
    if not arguments.paths:
        parser.error("no .nl file was named")
    flags = [(name, getattr(arguments, name)) for name in SOLVER_OPTIONS]
    arguments.settings = read_settings([*pairs, *(flag for flag in flags if flag[1] is not None)])


def _build_parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = _Parser(
        prog="pdip",
        description="Solve smooth nonlinear programs given as AMPL .nl files.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("-v", "--version", action="version", version=f"pdip {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, purpose: str, usage: str = "") -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=purpose, usage=f"pdip {name} {usage}"
        )

    solve = command("solve", "Solve one model.", "MODEL [KEY=VALUE ...] [flags]")
    solve.add_argument("words", nargs="+", metavar="MODEL", help="an .nl or .nl.gz file")
    solve.add_argument("--json", action="store_true", help="print the result as JSON, and no table")
    solve.add_argument("--plot", type=Path, metavar="FILE", help="draw the convergence to FILE")
    solve.add_argument(
        "--conflict", action="store_true", help="name rows and bounds that cannot hold together"
    )
    solve.add_argument("--all", action="store_true", help="list every variable and row")
    solve.add_argument("-q", "--quiet", action="store_true", help="leave out the iteration table")
    _add_solver_flags(solve)

    batch = command(
        "batch",
        "Solve many models into one CSV file. Run it again to resume.",
        "FILES_OR_FOLDERS --out CSV [KEY=VALUE ...] [flags]",
    )
    batch.add_argument(
        "words", nargs="+", metavar="FILES_OR_FOLDERS", help="folders are searched to any depth"
    )
    batch.add_argument("-o", "--out", type=Path, required=True, metavar="CSV", help="the results")
    batch.add_argument("-j", "--workers", type=_count, metavar="N", help="default: all the cores")
    batch.add_argument("--restart", action="store_true", help="discard the rows of earlier runs")
    batch.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    _add_solver_flags(batch)

    command("warmup", "Compile everything now, so that no later run has to.")
    command("options", "List the KEY=VALUE options.")
    return parser, dict(commands.choices)


def _add_solver_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("solver options, which can also be given as KEY=VALUE")
    for name, field in SOLVER_OPTIONS.items():
        flag, text = "--" + name.replace("_", "-"), meaning(name).replace("%", "%%")
        if isinstance(field.default, bool):
            group.add_argument(flag, action="store_const", const="yes", help=text)
        else:
            group.add_argument(flag, metavar="VALUE", help=text)


def _count(text: str) -> int:
    if not re.fullmatch("[0-9]{1,9}", text) or int(text) == 0:
        raise argparse.ArgumentTypeError(f"must be a whole number, at least 1, not {text!r}")
    return int(text)
