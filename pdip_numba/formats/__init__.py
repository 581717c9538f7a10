"""AMPL's file formats: .nl in and .sol out. Internal; `read_nl` is exported at the top."""
