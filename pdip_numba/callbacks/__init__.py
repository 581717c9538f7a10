"""The one interface through which the solver evaluates a problem. Internal."""
