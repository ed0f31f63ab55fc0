"""The ways of stepping that several models share, and their tables."""
