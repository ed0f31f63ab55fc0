"""Random streams, Sobol points, and the noise of a path."""
