"""Flow models: elements, networks of them, and the expression language."""
