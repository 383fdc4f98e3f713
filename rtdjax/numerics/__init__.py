"""Numerical methods that know nothing of flow models."""

import jax

jax.config.update("jax_enable_x64", True)
