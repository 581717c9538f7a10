"""The interior-point algorithm, all in nopython kernels. Internal."""
