"""Compare pdip_numba with other solvers, in one run and on one thread.

With no folder, this runs the built-in comparisons. With folders of .nl files, it solves each file
with pdip_numba, Ipopt and Uno, checks the answers, and can draw a performance profile.
It needs the extra ``bench``.
"""

import argparse
import os
from pathlib import Path


def main():
    for name in ("OMP", "OPENBLAS"):
        os.environ[f"{name}_NUM_THREADS"] = "1"
    from . import built_in, files

    parser = argparse.ArgumentParser("python -m benchmarks.peers", description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, help="folders of .nl or .nl.gz files")
    parser.add_argument(
        "--only", choices=built_in.COMPARISONS, nargs="+", help="of the built-in ones"
    )
    parser.add_argument(
        "--peers", choices=files.PEERS, nargs="+", default=list(files.PEERS), help="for folders"
    )
    parser.add_argument("--limit", type=float, default=10.0, help="seconds for one solve")
    parser.add_argument("--plot", type=Path, help="where to save the performance profile")
    arguments = parser.parse_args()
    if arguments.folders:
        times = {
            folder.name: files.compare(folder, arguments.limit, arguments.peers)
            for folder in arguments.folders
        }
    else:
        times = {"built-in problems": built_in.compare(arguments.only or built_in.COMPARISONS)}
    if arguments.plot:
        files.draw_profiles(times, arguments.plot)


if __name__ == "__main__":
    main()
