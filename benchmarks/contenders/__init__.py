"""The problems of `peers.py`, and other libraries' entries in each race."""
