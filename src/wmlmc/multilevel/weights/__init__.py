"""The weights: the paper's two recursions, and the convex problem with its solver."""
