"""Run the ``pdip`` command: as a process, or within this one, which is much quicker."""

import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pdip_numba
from pdip_numba.cli import main


def find_command(folder):
    """The installed script, or else a launcher of these sources, made in `folder`."""
    installed = shutil.which("pdip", path=sysconfig.get_path("scripts"))
    if installed:
        return Path(installed)
    root = str(Path(pdip_numba.__file__).parents[1])
    launcher = folder / "pdip"
    launcher.write_text(
        f"#!{sys.executable}\nimport sys\nsys.path.insert(0, {root!r})\n"
        "from pdip_numba.cli import main\nsys.exit(main())\n"
    )
    launcher.chmod(0o755)
    return launcher


def run_python(code, **keywords):
    root = Path(pdip_numba.__file__).parents[1]
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=root, capture_output=True, text=True, **keywords)


class Command:
    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, *words):
        code = main([str(word) for word in words])
        return subprocess.CompletedProcess(words, code, *self._capsys.readouterr())

    def mistake(self, *words):
        """The one line that a user's mistake gets."""
        done = self(*words)
        assert done.returncode == 2
        (line,) = done.stderr.splitlines()
        assert line.startswith("pdip: error: ")
        return line
