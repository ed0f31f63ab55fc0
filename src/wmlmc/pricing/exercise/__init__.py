"""Early exercise.

`rights` are the user's payoffs. `legs` puts each in its trade as a value that the kernels supply,
and `contract` lays its dates on the grid. `induction` fits a rule, `search` finds one that is good
enough, and `book` holds the rules of a run and accounts for their error.
"""
