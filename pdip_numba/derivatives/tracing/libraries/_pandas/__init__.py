"""The adapter for pandas, which is imported only when a model uses it."""
