"""The block update under the positive prior: the diffuse light, and then the point sources."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np

from hpcdeblur.model.photons import PhotonLikelihood, deviance, without_negatives
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.types import Array, Maps, Shape
from hpcdeblur.priors.diffuse import Diffuse, InverseMass, Potential, trajectory
from hpcdeblur.priors.points import PhotonIndex, Points
from hpcdeblur.sampling.block import Block
from hpcdeblur.sampling.mean import MeanSolve
from hpcdeblur.sampling.precisions import Quadratic
from hpcdeblur.sampling.state import BlockStats, ChainState
from hpcdeblur.sampling.target import Patch, Target
from hpcdeblur.sampling.tiling import Index, geometry
from hpcdeblur.sampling.update import BlockUpdate
from hpcdeblur.solvers.cg import SolveInfo

if TYPE_CHECKING:
    from hpcdeblur.priors.positive import Positive

_FIRST_STEP, _LONGEST_STEP = 0.6, 1.2
_WANTED_ACCEPTANCE = 0.8
#: A chain's first sweeps shed the start's lack of roughness, and any seams between its tiles.
_SETTLING_SWEEPS = 15
#: How far the fields of further chains start from the first's.
_SPREAD = 0.1


class Start(MeanSolve):
    """The reference is the start that the prior's maps hold, and needs no solve."""

    goal = "the start"

    def overlap(self) -> Shape:
        return 0, 0

    def attach(self, patch: Patch, index: Index, likelihood: Likelihood, maps: Maps) -> Patch:
        diffuse, _ = _layers(self.target)
        return replace(patch, prepared=diffuse.light(maps["field"][:, :]) + maps["points"][:, :])

    def init(self, patch: Patch, chain: int) -> Array:
        return patch.prepared

    def move(self, block: Block) -> tuple[SolveInfo, float]:
        return SolveInfo(0, True), 0.0

    def is_done(self, steps: list[float]) -> bool:
        return len(steps) >= 2


@dataclass(frozen=True, eq=False)
class _Prepared:
    index: PhotonIndex
    mass: InverseMass
    visits: Array
    start: Maps
    reference: Array | None = None


class PositiveDraw(BlockUpdate):
    # The two layers, and a trajectory's arrays in double precision.
    bytes_per_pixel, workspace_bytes = 8, 40
    shared = "field", "points"
    psf_sweeps = 10

    def attach(self, patch: Patch, index: Index, likelihood: Likelihood, maps: Maps) -> Patch:
        tiling, (diffuse, law) = self.target.tiling, _layers(self.target)
        photons = cast(PhotonLikelihood, likelihood).photons(tiling.data(index))
        field, points = (np.asarray(maps[name], np.float64) for name in self.shared)
        rate, window = photons.rate(diffuse.light(field) + points), geometry(tiling, index).window
        # The steps have room for faster modes, and the slow ones gain by a lighter mass.
        information = diffuse.information(photons, field, rate) / 2
        information += cast("Positive", self.target.prior).information / 1000
        mass = InverseMass(diffuse, photons.blur, information, window)
        visits = law.visits(photons, rate, points)
        return replace(patch, prepared=_Prepared(PhotonIndex(photons), mass, visits, maps))

    def prepare(self, patch: Patch, reference: Array) -> Patch:
        # It was made in single precision. So adding it back to a deviation never goes below zero.
        return replace(patch, prepared=replace(patch.prepared, reference=reference.astype("f4")))

    def with_psf_change(self, patch: Patch, change: Array) -> Patch:
        photons = patch.prepared.index.photons
        blur = photons.blur.map(lambda psf: without_negatives(psf + change))
        index = PhotonIndex(replace(photons, blur=blur))
        return replace(patch, prepared=replace(patch.prepared, index=index))

    def hidden_shapes(self, shape: Shape) -> dict[str, tuple[int, ...]]:
        return {"field": shape, "points": shape, "step": (1,)}

    def init(self, patch: Patch, chain: int) -> Array:
        return self._deviation(patch, self.init_hidden(patch, chain))

    def init_hidden(self, patch: Patch, chain: int) -> dict[str, Array]:
        field, points = (np.array(patch.prepared.start[name]) for name in self.shared)
        field += (-1) ** chain * min(chain, 2) * _SPREAD
        return {"field": field, "points": points, "step": np.full(1, _FIRST_STEP, np.float32)}

    def step(self, rng: np.random.Generator, block: Block, state: ChainState) -> BlockStats:
        prepared, window, hidden = block.patch.prepared, block.geometry.window, block.hidden
        photons, (_, law) = prepared.index.photons, _layers(self.target)
        blurred, gradients = self._move_field(rng, block)
        rate = blurred + photons.background
        law.draw(rng, prepared.index, rate, hidden["points"], window, prepared.visits)
        block.scene[:] = self._deviation(block.patch, hidden)

        summed = block.geometry.summed[0]
        expected = photons.exposure * prepared.index.with_points(rate, hidden["points"])
        # The sources' light was added only where there are photons.
        dark = photons.exposure * photons.blur.forward(hidden["points"]) * (photons.counts == 0)
        misfit = deviance(photons.counts[summed], (expected + dark)[summed])
        precisions = state.noise_precision, state.prior_precision
        return BlockStats(SolveInfo(gradients, True), *precisions, Quadratic(misfit))

    def _move_field(self, rng: np.random.Generator, block: Block) -> tuple[Array, int]:
        """Returns the blurred diffuse light, and the number of gradients."""
        prepared, hidden, (diffuse, _) = block.patch.prepared, block.hidden, _layers(self.target)
        photons, field = prepared.index.photons, hidden["field"].astype(np.float64)
        other = prepared.index.with_points(photons.background, hidden["points"])
        potential, step = Potential(diffuse, photons, other), float(hidden["step"][0])
        before, blurred = potential.value(field)
        # Now and then a short step frees a field that the usual one cannot move.
        tried = step / 3 if rng.random() < 0.05 else step
        moved, kinetic, gradients = trajectory(rng, potential, prepared.mass, field, tried)
        with np.errstate(over="ignore", invalid="ignore"):
            after, moved_blurred = potential.value(moved)
        error = after - before + kinetic

        sweep, burn_in = block.sweeps, self.target.burn_in
        if sweep < min(_SETTLING_SWEEPS, burn_in // 2) and error < 0.02 * abs(kinetic):
            error = 0.0
        acceptance = math.exp(-max(error, 0)) if math.isfinite(error) else 0.0
        if sweep < burn_in:
            step *= math.exp((acceptance - _WANTED_ACCEPTANCE) * min(10 / (sweep + 1), 0.5))
            hidden["step"][0] = min(step, _LONGEST_STEP)
        if rng.random() >= acceptance:
            return blurred, gradients
        hidden["field"][:] = moved
        return moved_blurred, gradients

    def _deviation(self, patch: Patch, hidden: dict[str, Array]) -> Array:
        diffuse, _ = _layers(self.target)
        return diffuse.light(hidden["field"]) + hidden["points"] - patch.prepared.reference


def _layers(target: Target) -> tuple[Diffuse, Points]:
    return cast("Positive", target.prior).layers(target.noise_sd)
