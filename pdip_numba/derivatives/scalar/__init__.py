"""Expression graphs, their derivatives, and the tapes that evaluate them. Internal."""
