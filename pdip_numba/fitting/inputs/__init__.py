"""Read and check what the caller of a fit gives."""
