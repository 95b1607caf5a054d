"""The campaign page, among those of the Dask dashboard."""
