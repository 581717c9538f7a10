"""The adapter for NumPy. Those for the other libraries are written in its terms."""
