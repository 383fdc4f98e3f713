"""A model, its data and the constraints, as residuals that JAX can differentiate."""
