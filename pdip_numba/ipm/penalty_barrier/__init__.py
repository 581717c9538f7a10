"""The parts that only the default method uses. Start at `_stages`."""
