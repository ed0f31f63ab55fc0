"""Control variates: expressions of known mean to subtract from a payoff."""
