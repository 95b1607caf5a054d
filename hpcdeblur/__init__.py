"""Bayesian deblurring of very large images, with per-pixel uncertainty."""
