"""Errors whose message is meant for the user: it names the cause and the remedy."""


class HpcdeblurError(Exception):
    """The base of every error that hpcdeblur raises on purpose.

    Its message names the cause and the remedy. Besides bad input, the cause may be a store that is
    missing, damaged or in use, workers that cannot be started, or a solve that did not converge.

    Examples
    --------
    >>> try:
    ...     hpcdeblur.open_run("missing.zarr")
    ... except hpcdeblur.HpcdeblurError as error:
    ...     print(error)
    There is no run at ...missing.zarr. Check the name.
    """


class InputError(HpcdeblurError, ValueError):
    """An image, PSF, file or setting cannot be used. It is also a ``ValueError``.

    Examples
    --------
    >>> try:
    ...     hpcdeblur.restore(np.eye(32), "gaussian:2", noise_sd=-1)
    ... except hpcdeblur.InputError as error:
    ...     print(error)
    --noise-sd must be a positive number...
    """


class StoreError(HpcdeblurError):
    """A run's store is missing, damaged, in use or unwritable."""


class ClusterError(HpcdeblurError):
    """Workers could not be started, reached or kept alive."""


class SolverError(HpcdeblurError):
    """A linear solve did not converge."""
