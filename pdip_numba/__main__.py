"""``python -m pdip_numba`` is the ``pdip`` command."""

import sys

from pdip_numba.cli import main

if __name__ == "__main__":
    sys.exit(main())
