"""From a finished recording to callbacks: choose an engine, build for it, and check the result."""
