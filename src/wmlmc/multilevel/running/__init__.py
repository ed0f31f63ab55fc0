"""A run in progress: its state, executors, progress reports and checkpoints."""
