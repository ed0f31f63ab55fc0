"""Weighted multilevel Monte Carlo."""
