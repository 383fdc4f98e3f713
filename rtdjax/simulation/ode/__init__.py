"""Solving a user's differential equations, alone or as parts of a network."""
