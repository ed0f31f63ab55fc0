"""Adjoints: what the kernels need to walk a tile's paths backward."""
