"""Run a chain: the Dask graph, the driver loop, clusters and SLURM."""
