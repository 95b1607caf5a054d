"""The cluster files and job scripts that come with the package."""

from pathlib import Path

from hpcdeblur.errors import InputError

_PACKAGE = Path(__file__).parents[2]


def templates() -> list[Path]:
    """A wheel holds them inside the package, and a checkout beside it."""
    home = _PACKAGE if (_PACKAGE / "cluster_configs").is_dir() else _PACKAGE.parent
    return [*sorted(home.glob("cluster_configs/*.yaml")), *sorted(home.glob("jobs/*.sbatch"))]


def find_template(name: str) -> Path:
    for path in templates():
        if name in (path.name, path.stem):
            return path
    names = ", ".join(path.stem for path in templates())
    raise InputError(f"There is no template {name!r}. Choose one of {names}.")
