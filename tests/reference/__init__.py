"""Right answers made without rtdjax, and the SciPy speed yardstick."""
