"""The built-in payoffs, and the one that wraps a function of the user's."""
