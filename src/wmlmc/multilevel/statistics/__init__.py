"""More than means: a statistic is read from the means of some functions of the value."""
