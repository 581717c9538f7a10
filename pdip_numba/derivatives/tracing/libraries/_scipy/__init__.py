"""The adapters for SciPy: one for each of its packages."""
