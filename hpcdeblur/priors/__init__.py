"""The priors, and the choice between them."""

from hpcdeblur.errors import InputError
from hpcdeblur.model.registry import Registry
from hpcdeblur.options import ModelOptions
from hpcdeblur.priors.adaptive import Adaptive
from hpcdeblur.priors.edge import Edge
from hpcdeblur.priors.local import Local
from hpcdeblur.priors.positive import Positive
from hpcdeblur.priors.smooth import Smooth
from hpcdeblur.sampling.prior import Prior

PRIORS: Registry[type[Prior]] = Registry("prior", Local, Smooth, Adaptive, Edge, Positive)


def choose_prior(options: ModelOptions, is_counts: bool = False) -> type[Prior]:
    """The prior that the options name or imply, if it takes them all."""
    prior: type[Prior] = Positive if is_counts else Local
    if options.prior is not None:
        prior = PRIORS[options.prior]
    elif options.prior_precision is not None or options.infer_precisions:
        prior = Smooth

    def takers(option: str) -> str:
        return " or ".join(name for name, other in PRIORS.items() if option in other.options)

    if options.edges is not None and "edges" not in prior.options:
        raise InputError(f"--edges is for --prior {takers('edges')}. Add that, or leave it out.")
    if options.infer_precisions and "infer_precisions" not in prior.options:
        raise InputError(
            "--infer-precisions needs a Gaussian prior with one precision: "
            f"{takers('infer_precisions')}. Leave it out, and {prior.name} is fitted once and held."
        )
    return prior
