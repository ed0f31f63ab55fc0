"""Arithmetic recorded as a graph, and compiled for a register machine. It knows no finance."""
