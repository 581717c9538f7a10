"""The asv suite. `peers` holds the comparisons with other solvers, which asv does not run."""
