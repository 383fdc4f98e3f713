"""`fit`, `compare`, and their results."""
