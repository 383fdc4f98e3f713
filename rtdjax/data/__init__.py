"""Records and experiments, and cleaning them. No JAX."""
