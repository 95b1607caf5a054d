"""From ``--frame all`` to the store of a stack, and from that to the store of each frame."""

import glob
import logging
import shutil
import uuid
from dataclasses import asdict, replace
from pathlib import Path

from hpcdeblur.api.create import create_store, plan_run
from hpcdeblur.api.recipe import plan_frame, write_recipe
from hpcdeblur.api.stack_inputs import describe_inputs
from hpcdeblur.campaign.placement import demand
from hpcdeblur.campaign.resources import check_disk, store_size
from hpcdeblur.errors import InputError
from hpcdeblur.io.image import open_planes
from hpcdeblur.options import RunOptions, Source
from hpcdeblur.store.layout import Store, check_free, new_store
from hpcdeblur.store.manifest import FORMAT_VERSION
from hpcdeblur.store.records import write_record
from hpcdeblur.store.stack import StackStore, frame_mark

logger = logging.getLogger(__name__)


def frame_stores(image: Source, root: Path, options: RunOptions) -> list[Path]:
    """One for each frame, or none unless all the frames of a stack are asked for."""
    if options.input.frame != "all" or (count := open_planes(image).frames) == 1:
        return []
    stores = [root.with_stem(f"{root.stem}-{frame}") for frame in range(count)]
    for path in root, *stores:
        check_free(path)
    return stores


def one_frame(options: RunOptions, frame: int = 0) -> RunOptions:
    if options.input.frame != "all":
        return options
    return replace(options, input=replace(options.input, frame=frame))


def create_stack(
    image: Source, psf: Source, root: Path, options: RunOptions, frames: list[Path]
) -> Store:
    """Returns one frame's store, which is made now so that a mistake shows now.

    Workers make the others from the files. Arrays do not outlive this process, so with any of
    those all are made now.
    """
    recipe, count = write_recipe(image, psf, options), len(frames)
    # Before any frame is read, so that a change from then on shows.
    stack_id, inputs = uuid.uuid4().hex, recipe and describe_inputs(recipe)
    errors: dict[int, InputError] = {}
    made: list[Store] = []
    try:
        with new_store(root) as draft:
            for frame in sorted({0, count // 2, count - 1}) if recipe else range(count):
                try:
                    plan = plan_run(image, psf, frames[frame], one_frame(options, frame))
                    made.append(create_store(plan, **frame_mark(stack_id, frame)))
                except InputError as error:
                    errors[frame] = error
                if made and recipe:
                    break
            if not made:
                raise errors[0]
            settings, tiling = made[0].settings, made[0].target.tiling
            size = store_size(tiling, settings.chains, settings.kept(plan.samples), plan.prior)
            check_disk(draft, count * size)
            write_record(draft / "control", {"state": "stopped", "samples_target": plan.samples})
            most = demand(tiling, made[0].target.is_gaussian, settings.chains)
            manifest = {
                "format_version": FORMAT_VERSION,
                "id": stack_id,
                "frames": [path.name for path in frames],
                "frame_workers": most.workers,
                "frame_threads": most.threads,
                "settings": asdict(settings),
                "versions": made[0].manifest["versions"],
                "processor": made[0].manifest["processor"],
                "recipe": recipe,
                "inputs": inputs,
                "unreadable": {str(frame): str(error) for frame, error in errors.items()},
            }
            write_record(draft, manifest)
    except BaseException:
        for store in made:
            shutil.rmtree(store.root)
        raise
    logger.info("%d frames, in %s to %s.", count, frames[0], frames[-1].name)
    return made[0]


def make_frame(root: Path, frame: int) -> None:
    stack = StackStore(root)
    recipe, path = stack.manifest["recipe"], stack.frames[frame]
    if recipe is None:
        raise InputError(stack.manifest["unreadable"].get(str(frame), f"{path} has been removed."))
    # What a worker left that died at this.
    for draft in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        shutil.rmtree(draft, ignore_errors=True)
    try:
        mark = frame_mark(stack.manifest.get("id"), frame)
        create_store(plan_frame(recipe, frame, path), **mark)
    except InputError:
        # A worker that was thought lost may have made it.
        if not stack.has(frame):
            raise
