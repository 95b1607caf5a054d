"""Errors whose message is meant for the user: it names the cause and the remedy."""


class HpcdeblurError(Exception):
    """Base of every error that hpcdeblur raises on purpose."""


class InputError(HpcdeblurError, ValueError):
    """An image, PSF, file or setting cannot be used."""


class StoreError(HpcdeblurError):
    """A run's store is missing, damaged, in use or unwritable."""


class ClusterError(HpcdeblurError):
    """Workers could not be started, reached or kept alive."""


class SolverError(HpcdeblurError):
    """A linear solve did not converge."""
