"""A stack's recipe: the files and options from which each of its frames is made."""

import os
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

from hpcdeblur.api.create import Plan, plan_run
from hpcdeblur.checks import read_grid_shape
from hpcdeblur.io.sources import MissingFileError, split_source
from hpcdeblur.options import ChainOptions, InputOptions, ModelOptions, RunOptions, Source

_SOURCES = "image", "psf", "mask", "noise_map", "flat", "dark", "edges", "psf_error", "background"


def write_recipe(image: Source, psf: Source, options: RunOptions) -> dict[str, Any] | None:
    """All that makes a frame, as JSON that holds in any folder. None if it takes an array."""
    recipe: dict[str, Any] = {name: dict(vars(group)) for name, group in vars(options).items()}
    recipe |= {"image": image, "psf": psf}
    recipe["input"]["psf_grid"] = read_grid_shape(options.input.psf_grid)
    for group in recipe, recipe["input"], recipe["model"], recipe["chain"]:
        for name, value in group.items():
            if name not in _SOURCES or value is None or isinstance(value, Real):
                group[name] = value.item() if hasattr(value, "item") else value
            elif isinstance(value, str | os.PathLike):
                group[name] = _anchored(os.fspath(value))
            else:
                return None
    return recipe


def plan_frame(recipe: dict[str, Any], frame: int, root: Path) -> Plan:
    options = RunOptions(
        InputOptions(**recipe["input"] | {"frame": frame}),
        ModelOptions(**recipe["model"]),
        ChainOptions(**recipe["chain"]),
    )
    return plan_run(recipe["image"], recipe["psf"], root, options)


def recipe_files(recipe: dict[str, Any]) -> dict[str, Path]:
    """By option, the files that it names and that are there."""
    files = {}
    for name, value in (recipe | recipe["input"] | recipe["model"]).items():
        if name in _SOURCES and isinstance(value, str) and Path(value).is_absolute():
            with suppress(MissingFileError):
                files[name] = split_source(value)[0]
    return files


def _anchored(text: str) -> str:
    """What names no file is a shape, such as gaussian:2, or a method."""
    with suppress(MissingFileError):
        path, name = split_source(text)
        return str(path.absolute()) + (f":{name}" if name else "")
    return text
