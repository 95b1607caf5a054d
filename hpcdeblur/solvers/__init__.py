"""Linear solvers for the posterior precision."""
