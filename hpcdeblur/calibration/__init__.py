"""Estimate the PSF and the precisions from data."""
