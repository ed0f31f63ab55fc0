"""The vector type, elementary functions on it, and the register machine."""
