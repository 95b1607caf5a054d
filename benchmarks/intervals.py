"""How often 90% intervals hold the truth, for scenes drawn from the prior.

python benchmarks/intervals.py [REPLICATES]

The default of 100 takes about a quarter of an hour.
"""

import logging
import sys

import numpy as np
from evaluation.prior_draws import draw_prior
from speed.measure import table

import hpcdeblur
from hpcdeblur.campaign.pools import local_pool
from hpcdeblur.model.blur import Blur
from hpcdeblur.model.boundary import BOUNDARIES
from hpcdeblur.model.kernel import Kernel
from hpcdeblur.model.laplacian import Laplacian
from hpcdeblur.model.scenes import reference_psf

SIDE, PSF = 48, reference_psf(9)


def replicate(seed, boundary, client):
    rng = np.random.default_rng(seed)
    noise_sd, prior_precision = 0.05 * 2 ** rng.uniform(-1, 1), 20 * 2 ** rng.uniform(-1, 1)
    blur = Blur(Kernel(PSF), (SIDE, SIDE), BOUNDARIES[boundary])
    scene = draw_prior(Laplacian(BOUNDARIES[boundary]), blur.shape, prior_precision, rng)
    image = blur.forward(scene) + rng.normal(0, noise_sd, blur.data_shape)
    options = {"boundary": boundary, "infer_precisions": True, "samples": 199, "keep_every": 10}
    run = hpcdeblur.sample(image, PSF, seed=seed, client=client, **options)

    def covered(draws, truth):
        # With 20 n − 1 draws, these order statistics hold a further one exactly 9 times in 10.
        ordered, tail = np.sort(draws, axis=0), (len(draws) + 1) // 20
        return np.mean((ordered[tail - 1] < truth) & (truth < ordered[-tail]))

    return (
        covered(run.field("noise_sd"), noise_sd),
        covered(run.field("prior_precision"), prior_precision),
        covered(run.samples[:], scene[blur.frame]),
    )


def rows(replicates, client):
    for boundary in "extended", "reflect":
        rates = np.array([replicate(seed, boundary, client) for seed in range(replicates)])
        errors = rates.std(axis=0, ddof=1) / np.sqrt(replicates)
        yield (
            boundary,
            *(f"{m:.1%} ± {e:.1%}" for m, e in zip(rates.mean(axis=0), errors, strict=True)),
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    with local_pool(1) as pool:
        title = f"Coverage over {count} scenes, ± one standard error"
        table(title, "Boundary|λ|δ|Pixels", rows(count, pool.client))
