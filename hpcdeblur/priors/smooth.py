"""The prior of Adams (2019): all differences between neighbours have one precision."""

from hpcdeblur.sampling.prior import Prior
from hpcdeblur.sampling.spectral import SpectralDraw
from hpcdeblur.sampling.target import Target
from hpcdeblur.sampling.update import BlockUpdate
from hpcdeblur.solvers.spectral import is_diagonal


class Smooth(Prior):
    name = "smooth"
    note = (
        "Under the smooth prior it depends on the PSF, the noise and the mask, but not on the "
        "picture."
    )
    options = ("infer_precisions",)

    def update(self, target: Target) -> BlockUpdate:
        is_even = not target.has_data_weights and target.psf_error is None
        is_spectral = is_even and is_diagonal(target.tiling.blur)
        return SpectralDraw(target) if is_spectral else self.draw(target)
