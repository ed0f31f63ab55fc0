"""The estimator and its parts. Nothing here knows finance."""
