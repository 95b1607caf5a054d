"""Scenes with a known truth, and measures of quality, for the benchmarks and the tests."""
