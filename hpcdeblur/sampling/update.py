"""What a block does in a sweep. The sampler, checkpoints and memory checks ask only this."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from hpcdeblur.model.blur import Blur
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.problem import Likelihood
from hpcdeblur.model.types import Array, Shape
from hpcdeblur.sampling.tiling import Index

if TYPE_CHECKING:
    from hpcdeblur.sampling.block import Block
    from hpcdeblur.sampling.state import BlockStats, ChainState
    from hpcdeblur.sampling.target import Patch, Target


class BlockUpdate(ABC):
    """A move on one block's window. It keeps no state of its own: that is all in the block.

    Threads may make several moves at once with one patch, so a move must only read it.
    """

    #: What it keeps for each pixel of each patch beside the scene, and what it needs for a moment
    #: for the patch in hand beside the solver's own workspace.
    bytes_per_pixel: ClassVar[int] = 0
    workspace_bytes: ClassVar[int] = 0
    #: Whether it draws any precisions itself, with the scene integrated out.
    is_marginal: ClassVar[bool] = False
    #: The sweeps from one draw of an uncertain PSF to the next: enough for the chain to follow.
    psf_sweeps: ClassVar[int] = 1
    #: The hidden arrays that lie on the scene's pixels, and that neighbours exchange with it.
    shared: ClassVar[tuple[str, ...]] = ()

    def __init__(self, target: "Target") -> None:
        self.target = target

    def attach(
        self, patch: "Patch", index: Index, likelihood: Likelihood, maps: Mapping[str, Array]
    ) -> "Patch":
        """Add to a patch what else it needs of the data, and of its part of the prior's maps."""
        return patch

    def prepare(self, patch: "Patch", reference: Array) -> "Patch":
        """Add to a patch, which all chains share, whatever follows from its reference scene."""
        return patch

    def with_psf_change(self, patch: "Patch", change: Array) -> "Patch":
        """The patch for a sweep in which ``change`` is added to the PSF.

        To first order, that takes the reference's convolution with the change from the data.
        """
        blur = patch.operator.blur
        assert patch.detail is not None
        shift = Blur(Kernel(-change), blur.data_shape, blur.boundary).forward(patch.detail)
        return replace(patch, data=patch.data + shift, shift=shift)

    def doubt(self, block: "Block", sweep: int) -> Array | float:
        """What this sweep's draw has on the block's own pixels, beside the chain's scene."""
        return 0.0

    def hidden_shapes(self, shape: Shape) -> dict[str, tuple[int, ...]]:
        """The float32 arrays, by name, that a block with this patch has beside its scene.

        They are saved with every checkpoint.
        """
        return {}

    def init_hidden(self, patch: "Patch", chain: int) -> dict[str, Array]:
        shapes = self.hidden_shapes(patch.operator.blur.shape)
        return {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}

    def init(self, patch: "Patch", chain: int) -> Array:
        """The first scene. Chain 0 starts at the reference, and others at levels on either side."""
        level = (-1) ** chain * min(chain, 2) / self.target.ratio**0.5
        return np.full(patch.operator.blur.shape, level, np.float32)

    def compose(self, block: "Block", scene: Array) -> None:
        """Bring a scene up to date with the shared arrays, once the neighbours have answered."""
        return

    @abstractmethod
    def step(self, rng: np.random.Generator, block: "Block", state: "ChainState") -> "BlockStats":
        """Change the window of ``block.scene``, and ``block.hidden``."""
