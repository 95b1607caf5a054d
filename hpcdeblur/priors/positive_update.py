"""The block update under the positive prior: the diffuse light, and then the sources."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np

from hpcdeblur.model.photons import PhotonLikelihood, Photons, deviance, without_negatives
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.types import Array, Shape
from hpcdeblur.priors.diffuse import Diffuse, InverseMass, Potential, trajectory
from hpcdeblur.priors.sources import LAYERS, Effort, Sources, View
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

    def attach(
        self, patch: Patch, index: Index, likelihood: Likelihood, maps: Mapping[str, Array]
    ) -> Patch:
        return replace(patch, prepared=_scene(self.target, maps))

    def init(self, patch: Patch, chain: int) -> Array:
        return patch.prepared

    def move(self, block: Block) -> tuple[SolveInfo, float]:
        return SolveInfo(0, True), 0.0

    def is_done(self, steps: list[float]) -> bool:
        return len(steps) >= 2


@dataclass(frozen=True, eq=False)
class _Prepared:
    photons: Photons
    view: View
    mass: InverseMass
    effort: Effort
    start: Mapping[str, Array]
    reference: Array | None = None


class PositiveDraw(BlockUpdate):
    # The layers, and a trajectory's arrays in double precision.
    bytes_per_pixel, workspace_bytes = 20, 40
    shared = "field", *LAYERS
    psf_sweeps = 10

    def attach(
        self, patch: Patch, index: Index, likelihood: Likelihood, maps: Mapping[str, Array]
    ) -> Patch:
        tiling, (diffuse, sources) = self.target.tiling, _laws(self.target)
        photons = cast(PhotonLikelihood, likelihood).photons(tiling.data(index))
        rate = photons.rate(_scene(self.target, maps).astype(np.float64))
        # The start is a mode, and the field is stiffer where a draw is brighter than that.
        typical = cast("Positive", self.target.prior).information
        information = diffuse.information(photons, maps["field"] + diffuse.spread(typical), rate)
        # The steps have room for faster modes, and the slow ones gain by a lighter mass.
        information = information / 4 + typical / 1000
        mass = InverseMass(diffuse, photons.blur, information, geometry(tiling, index).window)
        effort = sources.effort(photons, rate, maps)
        prepared = _Prepared(photons, sources.view(photons), mass, effort, maps)
        return replace(patch, prepared=prepared)

    def prepare(self, patch: Patch, reference: Array) -> Patch:
        # It was made in single precision. So adding it back to a deviation never goes below zero.
        return replace(patch, prepared=replace(patch.prepared, reference=reference.astype("f4")))

    def with_psf_change(self, patch: Patch, change: Array) -> Patch:
        photons, (_, sources) = patch.prepared.photons, _laws(self.target)
        blur = photons.blur.map(lambda psf: without_negatives(psf + change))
        photons = replace(photons, blur=blur)
        prepared = replace(patch.prepared, photons=photons, view=sources.view(photons))
        return replace(patch, prepared=prepared)

    def hidden_shapes(self, shape: Shape) -> dict[str, tuple[int, ...]]:
        return {"step": (1,), **dict.fromkeys(self.shared, shape)}

    def init_hidden(self, patch: Patch, chain: int) -> dict[str, Array]:
        hidden = {name: values.copy() for name, values in patch.prepared.start.items()}
        hidden["field"] += (-1) ** chain * min(chain, 2) * _SPREAD
        return hidden | {"step": np.full(1, _FIRST_STEP, np.float32)}

    def compose(self, block: Block, scene: Array) -> None:
        scene[:] = _scene(self.target, block.hidden) - block.patch.prepared.reference

    def step(self, rng: np.random.Generator, block: Block, state: ChainState) -> BlockStats:
        prepared, hidden, (_, sources) = block.patch.prepared, block.hidden, _laws(self.target)
        photons, view, summed = prepared.photons, prepared.view, block.geometry.summed[0]
        other = sources.with_sources(photons, view, photons.background, hidden)
        blurred, gradients = self._move_field(rng, block, other)
        window = block.geometry.window
        sources.draw(rng, photons, view, blurred + other, hidden, window, prepared.effort)

        rate = blurred + photons.rate(sources.light(hidden))
        misfit = deviance(photons.counts[summed], (photons.exposure * rate)[summed])
        precisions = state.noise_precision, state.prior_precision
        return BlockStats(SolveInfo(gradients, True), *precisions, Quadratic(misfit))

    def _move_field(
        self, rng: np.random.Generator, block: Block, other: Array
    ) -> tuple[Array, int]:
        """Returns the blurred diffuse light, and the number of gradients."""
        prepared, hidden, (diffuse, _) = block.patch.prepared, block.hidden, _laws(self.target)
        photons, field = prepared.photons, hidden["field"].astype(np.float64)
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


def _scene(target: Target, layers: Mapping[str, Array]) -> Array:
    diffuse, sources = _laws(target)
    return diffuse.light(layers["field"]) + sources.light(layers)


def _laws(target: Target) -> tuple[Diffuse, Sources]:
    return cast("Positive", target.prior).laws(target.noise_sd)
