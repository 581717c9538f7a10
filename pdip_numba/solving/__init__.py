"""The Python side of a solve: its workspace, its observers and its covariance. Internal."""
