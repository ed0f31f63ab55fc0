"""Regression of a value on the state of a paused path.

`states` samples the states, `features` chooses the functions of them that a fit sees, `network` is
the family of functions that is fitted, and `least_squares` fits it. None of them knows the value.
"""
