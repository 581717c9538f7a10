"""The one internal form of a prepared problem, and where each derivative comes from. Internal."""
