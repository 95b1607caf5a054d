"""Time one draw of CUQIpy's LinearRTO on the extended-boundary posterior. Run by peers.py."""

import sys
import time

import cuqi
import numpy as np
from scipy import fft, sparse

image, psf = (np.load(path).astype(float) for path in sys.argv[1:3])
noise_precision, prior_precision, tolerance = map(float, sys.argv[3:6])
workers, output = int(sys.argv[6]), sys.argv[7]
(n, _), (k, _) = image.shape, psf.shape
side = n + k - 1
torus = (fft.next_fast_len(side, real=True),) * 2
response, flipped = fft.rfft2(psf, torus), fft.rfft2(psf[::-1, ::-1], torus)


def forward(x):
    spectrum = fft.rfft2(x.reshape(side, side), torus) * response
    return fft.irfft2(spectrum, torus)[k - 1 : side, k - 1 : side].ravel()


def adjoint(y):
    return fft.irfft2(fft.rfft2(y.reshape(n, n), torus) * flipped, torus)[:side, :side].ravel()


line, identity = sparse.diags([-1.0, 1.0], [0, 1], (side - 1, side)), sparse.eye(side)
roots = [
    prior_precision**0.5 * sparse.kron(*pair, "csr")
    for pair in ((line, identity), (identity, line))
]
x = cuqi.distribution.JointGaussianSqrtPrec(
    [np.zeros(side**2)] * 2, roots, geometry=side**2, name="x"
)
model = cuqi.model.LinearModel(forward, adjoint, range_geometry=n**2, domain_geometry=side**2)
y = cuqi.distribution.Gaussian(model @ x, cov=1 / noise_precision, name="y")
posterior = cuqi.distribution.Posterior(y.to_likelihood(image.ravel()), x)

with fft.set_workers(workers):
    start = np.pad(image, k // 2, "edge").ravel()
    sampler = cuqi.sampler.LinearRTO(posterior, initial_point=start, maxit=30, tol=tolerance)
    sampler.initialize()
    # A rough first draw, so that the timed one starts where it would in a chain.
    sampler.step()
    sampler.maxit = 100_000
    # It draws from NumPy's global generator, whose noise is needed again to measure the error.
    np.random.seed(0)  # noqa: NPY002
    started = time.perf_counter()
    sampler.step()
    seconds = time.perf_counter() - started

perturbed = sampler.b_tild + np.random.RandomState(0).randn(len(sampler.b_tild))
residual = sampler.M(perturbed - sampler.M(sampler.current_point, 1), 2)
np.savez(output, seconds=seconds, residual=residual)
