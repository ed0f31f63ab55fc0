"""Plain NumPy twins of the kernels, written as their mathematics."""
