"""The convergence test, and plots."""
