"""A model and an input in, an outlet out: by transfer function or by Diffrax."""
