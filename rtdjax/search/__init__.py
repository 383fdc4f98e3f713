"""From a problem to its optimum."""
