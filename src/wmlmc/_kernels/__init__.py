"""Compiled kernels, and the little Python that chooses, feeds and threads them."""
