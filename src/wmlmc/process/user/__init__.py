"""Runs the user's own SDE and payoff inside the kernels, compiled or through Python."""
