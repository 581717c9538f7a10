"""What the functions of NumPy, SciPy and pandas do to traced values: an adapter for each."""
