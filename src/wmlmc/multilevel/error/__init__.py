"""The error: variances from few samples, the bias, and the two together."""
