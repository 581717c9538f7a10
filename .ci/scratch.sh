# Sourced by the scripts that build an environment. It enters the project's root and sets $scratch.
# That folder is temporary, unless PDIP_CI_KEEP names a place for it: then the next run finds the
# environment and its kernels there. Delete the folder to get newer packages.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
unset PYTHONPATH PYTHONDONTWRITEBYTECODE  # bytecode is written as it is needed, and not by pip
if [ -n "${PDIP_CI_KEEP:-}" ]; then
    scratch=$(realpath -m "$PDIP_CI_KEEP/$(basename "$0")")
    mkdir -p "$scratch"
else
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
fi

# Run the function of this name, unless a run before this one finished it.
once() {
    [ -e "$scratch/$1.done" ] && return
    "$1"
    touch "$scratch/$1.done"
}

readme_example='tests/test_docs.py::test_a_pages_examples_run_in_order[README.md]'
core_tests=(tests/native/test_native.py tests/linalg tests/callbacks tests/test_solver.py
    tests/ipm/test_published_optima.py tests/test_compiled_solver.py::test_a_loop_with_warm_starts)
