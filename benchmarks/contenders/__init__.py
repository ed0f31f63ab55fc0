"""The problems of `peers.py`, and a module for each library that solves them."""
