"""The search for a start, where none is given or the given one fails. `_recovery` decides when."""
