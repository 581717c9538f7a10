"""From Python functions to expressions, by calling them on symbolic arrays. Internal."""
