"""What a fit tells its caller: messages, and the result of `fit` with its intervals and plot."""
