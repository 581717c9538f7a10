"""Expression graphs, their derivatives, tracing and differences. Internal."""
