"""Tracer records, and reading and cleaning the tables they come from. No JAX here."""
