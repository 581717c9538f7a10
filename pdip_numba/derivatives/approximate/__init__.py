"""Derivatives for functions that have no expressions: differences and quasi-Newton. Internal."""
