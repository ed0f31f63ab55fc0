"""The user's own simulator as a hierarchy."""
