"""The statistical model: blur, priors, boundaries and the posterior."""
