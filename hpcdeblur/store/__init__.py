"""The Zarr layout of a run, and its checkpoints."""
