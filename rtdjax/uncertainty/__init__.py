"""From an optimum to its noise model, covariance and findings."""
