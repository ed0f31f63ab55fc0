"""A run in progress: its state, executors and progress reports."""
