"""What happens along a path, as plain data and formulas that every engine runs."""
