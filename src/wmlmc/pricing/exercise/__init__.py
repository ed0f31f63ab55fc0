"""Early exercise: a fitted rule gives a low estimate, and its martingale a high one."""
