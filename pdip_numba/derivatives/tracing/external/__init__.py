"""Python functions that a trace calls without looking inside them.

A call becomes a function of vectors (`_flattening`), whose independent rows are found (`_rows`),
and then a routine. Its derivatives are given or differenced, and are tested (`_checks`) at the
start and at the solution.
"""
