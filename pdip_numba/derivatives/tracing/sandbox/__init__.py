"""Run a function on a private copy of all that it can reach, so that tracing leaves no mark."""
