"""Starting and continuing a run."""

import shutil
import tempfile
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Literal

from distributed import Client

from hpcdeblur.api.create import create_store, plan_run
from hpcdeblur.api.executor import Executor, choose_executor
from hpcdeblur.api.run import Run
from hpcdeblur.api.stack import create_stack, frame_stores, make_frame, one_frame
from hpcdeblur.api.stack_inputs import InputWatch
from hpcdeblur.api.stacked import open_run
from hpcdeblur.campaign.closing import log_warnings
from hpcdeblur.campaign.frames import FramesFailed, drive_stack
from hpcdeblur.campaign.lifecycle import drive
from hpcdeblur.campaign.placement import Demand, demand
from hpcdeblur.campaign.pools import Pool
from hpcdeblur.campaign.slurm.requeue import own_job
from hpcdeblur.checks import check_count
from hpcdeblur.errors import ClusterError, InputError, StoreError
from hpcdeblur.options import (
    ChainOptions,
    ExecutorOptions,
    FilePath,
    GridShape,
    InputOptions,
    ModelOptions,
    PsfCentre,
    RunOptions,
    Source,
)
from hpcdeblur.store.layout import Store
from hpcdeblur.store.lock import writer_lock
from hpcdeblur.store.provenance import note_versions
from hpcdeblur.store.stack import StackStore, is_stack
from hpcdeblur.store.status import read_status

#: How long a batch job waits for the `submit` that queued it, or for its own last start, to let go.
_JOB_PATIENCE = 600


def sample(
    image: Source,
    psf: Source,
    *,
    store: FilePath | None = None,
    samples: int | None = None,
    seed: int = 0,
    keep_every: int | None = None,
    checkpoint_every: int | None = None,
    noise_sd: float | None = None,
    prior_precision: float | None = None,
    infer_precisions: bool = False,
    prior: str | None = None,
    noise_model: str | None = None,
    edges: Source | None = None,
    boundary: str = "extended",
    chains: int | None = None,
    burn_in: int | None = None,
    until_rhat: float | None = None,
    block_size: int | None = None,
    overlap: int | None = None,
    frame: int | Literal["all"] | None = None,
    channel: int | str | None = None,
    mask: Source | None = None,
    noise_map: Source | None = None,
    flat: Source | None = None,
    dark: Source | None = None,
    saturation: float | None = None,
    mask_hot: bool = False,
    psf_centre: PsfCentre = "middle",
    psf_scale: float | None = None,
    psf_grid: GridShape | None = None,
    psf_error: float | Source | None = None,
    background: float | Source | None = None,
    workers: int | None = None,
    cluster: FilePath | None = None,
    scheduler: str | None = None,
    client: Client | None = None,
) -> Run:
    """Deblur an image, and find the uncertainty of every pixel.

    This draws many sharp images that all fit the data: samples of the posterior. It needs only the
    image and its PSF. Whatever else is not given is chosen from the data.

    Parameters
    ----------
    image, psf
        NumPy, Dask or Zarr arrays, or paths. The PSF may also be a shape: ``"gaussian:2.5"``.
    store
        The Zarr store to create. Without one, the run lasts as long as the returned object.
    samples
        Number of draws per chain, after the burn-in: 48 under the local prior, 500 under the edge
        prior, 600 for photon counts, 100 otherwise, or at most 2,000 with ``until_rhat``.
    seed
        With the same libraries and kind of processor, one seed gives the same bits on any number
        of workers, however often a run is resumed.
    keep_every
        Keep every K-th draw, or none for 0. By default up to 200 are kept.
    checkpoint_every
        Sweeps between checkpoints. By default they take about 2% of the time.
    noise_sd, prior_precision
        The noise SD in the image's units, and δ, the precision of neighbours' differences.
    infer_precisions
        Sample those two as well, starting from the values given or estimated.
    prior
        What sharp images are expected to look like. By default it is ``"local"``, or
        ``"positive"`` for photon counts, or ``"smooth"`` with ``prior_precision`` or
        ``infer_precisions``. There are also ``"edge"`` and ``"adaptive"``.
    noise_model
        ``"constant"`` for one SD, ``"camera"`` for noise that grows with the signal, or
        ``"poisson"`` for photon counts.
    boundary
        What lies outside the frame: ``"extended"`` for an unknown scene, ``"reflect"``,
        ``"periodic"`` or ``"zero"``.
    edges
        Where the adaptive prior lets go: ``"depa"`` (the default), ``"tv"`` or an edge map.
    chains, burn_in, until_rhat
        How many chains, how many sweeps each discards, and the R-hat at which to finish early.
    block_size, overlap
        The side of a block, and the margin that is redrawn with it.
    frame, channel
        Which image of a stack, and which colour. With ``frame="all"`` each frame is a run beside
        ``store``, and the result's fields have the frames as their first axis.
    mask
        An image that is non-zero where there are no data.
    noise_map
        An image of each pixel's noise SD.
    flat, dark
        The open beam to divide by and the dark frame to subtract, each an image or a stack.
    saturation, mask_hot
        Also mask pixels that reach this raw value, and isolated hot or cold ones.
    psf_centre
        Whether the PSF's centre is its middle pixel or its peak.
    psf_scale
        How many of the PSF's pixels span one of the image's. By default the headers say.
    psf_grid
        ``"3x4"`` or ``(3, 4)``: the PSF is a stack, row by row, for the centres of so many cells.
    psf_error
        The PSF's relative error, such as 0.05, or a stack of draws of it. It widens the SD.
    background
        For photon counts: the known counts a pixel beside the scene's, as a number or an image.
    workers, cluster, scheduler, client
        At most one of: how many local workers to start, a cluster file for workers in SLURM jobs,
        the address of a Dask scheduler, and a Dask client.

    Returns
    -------
    Run
        The finished run, with its ``mean``, its ``sd`` and its measurements.

    Raises
    ------
    InputError
        If an image, the PSF or an option cannot be used, or the run would not fit in memory.
    HpcdeblurError
        If the store exists or cannot be written, the workers fail, or a solve does not converge.

    See Also
    --------
    restore : The sharp image alone, sooner.
    resume : Go on after an interruption.

    Examples
    --------
    A square of brightness 100 is blurred, so that a pixel near its corner reads about 60.

    >>> from scipy import ndimage
    >>> scene = np.pad(np.full((16, 16), 100.0), 16)
    >>> noise = np.random.default_rng(0).normal(0, 1, scene.shape)
    >>> image = ndimage.gaussian_filter(scene, 2) + noise
    >>> run = hpcdeblur.sample(image, "gaussian:2", samples=20, workers=1)
    >>> print(f"{image[17, 17].round(-1):.0f} becomes {run.mean[17, 17].round(-1):.0f}")
    60 becomes 100
    >>> print(abs(run.mean[17, 17] - 100) < 2 * run.sd[17, 17])
    True
    """
    options = RunOptions(
        InputOptions(
            frame,
            channel,
            mask,
            noise_map,
            flat,
            dark,
            saturation,
            mask_hot,
            psf_centre,
            psf_scale,
            psf_grid,
        ),
        ModelOptions(
            prior,
            noise_model,
            edges,
            boundary,
            noise_sd,
            prior_precision,
            infer_precisions,
            psf_error,
            background,
        ),
        ChainOptions(
            samples,
            seed,
            keep_every,
            checkpoint_every,
            chains,
            burn_in,
            until_rhat,
            block_size,
            overlap,
        ),
    )
    executor = choose_executor(ExecutorOptions(workers, cluster, scheduler, client))
    if store is not None:
        return _start(image, psf, Path(store).expanduser(), options, executor)
    if cluster is not None:
        raise InputError("With a cluster file, give a store in a folder that the nodes share.")
    scratch = tempfile.TemporaryDirectory(prefix="hpcdeblur-")
    try:
        run = _start(image, psf, Path(scratch.name, "run.zarr"), options, executor)
    except BaseException:
        scratch.cleanup()
        raise
    weakref.finalize(run, scratch.cleanup)
    return run


def resume(
    store: FilePath,
    *,
    samples: int | None = None,
    workers: int | None = None,
    cluster: FilePath | None = None,
    scheduler: str | None = None,
    client: Client | None = None,
) -> Run:
    """Continue a run that was interrupted, or add draws to one that is finished.

    It goes on from the last checkpoint, and gives the same result as an unbroken run. With other
    libraries or another kind of processor the bits may differ, and a warning says so.

    Parameters
    ----------
    store
        The store of the run, or of a stack of frames.
    samples
        The new total of draws per chain. By default, the number that was last asked for.
    workers, cluster, scheduler, client
        Where to run, as in `sample`. It need not be where the run began.

    Returns
    -------
    Run
        The finished run.

    Raises
    ------
    InputError
        If the run has more draws than ``samples`` already, or a stack's files have changed.
    HpcdeblurError
        If the store is missing, damaged or in use, or the workers fail.

    Examples
    --------
    >>> from scipy import ndimage
    >>> scene = np.pad(np.full((16, 16), 100.0), 16)
    >>> noise = np.random.default_rng(0).normal(0, 1, scene.shape)
    >>> image = ndimage.gaussian_filter(scene, 2) + noise
    >>> run = hpcdeblur.sample(image, "gaussian:2", store="square.zarr", samples=5, workers=1)
    >>> hpcdeblur.resume("square.zarr", samples=20, workers=1).status["samples_done"]
    20
    """
    check_count(samples=samples)
    executor = choose_executor(ExecutorOptions(workers, cluster, scheduler, client))
    return _resume(Path(store).expanduser(), samples, executor)


def _resume(root: Path, samples: int | None, executor: Executor) -> Run:
    work: Callable[[Pool, int], None]
    if is_stack(root):
        stack = StackStore(root)
        watch = InputWatch(stack)
        watch.check()
        note_versions(stack.manifest)
        work = partial(drive_stack, stack, make_frame, watch.check_and_save)
        most = Demand(stack.frame_workers * len(stack.frames), stack.manifest["frame_threads"])
    else:
        store = Store(root)
        note_versions(store.manifest)
        work = partial(drive, store)
        most = demand(store.target.tiling, store.target.is_gaussian, store.settings.chains)
    root = root.absolute()
    job = own_job(root)
    with writer_lock(root, _JOB_PATIENCE if job else 0, job):
        target = target_after_checks(root, samples)
        # The status tells of failed frames, and the caller still gets the others.
        with executor(root, most) as pool, suppress(FramesFailed):
            work(pool, target)
    log_warnings(root)
    return open_run(root)


def target_after_checks(root: Path, samples: int | None) -> int:
    """The draws to aim for, unless the run has more already or belongs to another job."""
    status, job = read_status(root, by_writer=True), own_job(root)
    if status["state"] == "queued" and status["job"] != (job and job["id"]):
        raise StoreError(
            f"{root} is queued as job {status['job']}. "
            "Wait for it, or end it with `hpcdeblur stop`."
        )
    done = max(run["samples_done"] for run in status["frames"] or [status])
    if samples is not None and samples < done:
        raise InputError(
            f"The run has {done} draws already. --samples is the new total, and cannot be less."
        )
    return int(samples or status["samples_target"])


def _start(image: Source, psf: Source, root: Path, options: RunOptions, executor: Executor) -> Run:
    if frames := frame_stores(image, root, options):
        first = create_stack(image, psf, root, options, frames)
        try:
            return _resume(root, None, executor)
        except (InputError, ClusterError):
            if sum(path.exists() for path in frames) == 1 and not first.has_reference():
                StackStore(root).discard()
            raise
    plan = plan_run(image, psf, root, one_frame(options))
    is_gaussian = plan.prior.is_gaussian and not options.model.infer_precisions
    # Workers start while the input is copied.
    with executor(root, demand(plan.tiling, is_gaussian, plan.chains)) as pool:
        store = create_store(plan)
        try:
            with writer_lock(store.root, job=own_job(store.root)):
                drive(store, pool, plan.samples)
        except (InputError, ClusterError):
            # Nothing was computed, and the mended command should not trip over the store.
            if not store.has_reference():
                shutil.rmtree(store.root)
            raise
    log_warnings(store.root)
    return Run(store.root)
