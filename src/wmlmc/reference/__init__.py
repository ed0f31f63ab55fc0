"""The plain NumPy twin of the path kernel: the same `Program`, written as its mathematics."""
