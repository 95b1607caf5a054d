"""The dual-tree complex wavelet packet transform, and its filters."""
