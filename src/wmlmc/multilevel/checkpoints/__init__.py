"""Saving a run to a file, and resuming it. docs/checkpoints.md gives the format."""
