"""AMPL's .nl format."""
