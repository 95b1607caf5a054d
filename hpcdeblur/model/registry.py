"""From the name that a user gives to the object that it stands for."""

from typing import Any, TypeVar

from hpcdeblur.errors import InputError

_Entry = TypeVar("_Entry")


class Registry(dict[str, _Entry]):
    """Entries by their ``name``. An unknown name is refused with the list of the known ones."""

    def __init__(self, kind: str, *entries: Any) -> None:
        super().__init__((entry.name, entry) for entry in entries)
        self.kind = kind

    def __missing__(self, name: object) -> _Entry:
        raise InputError(f"The {self.kind} must be {' or '.join(self)}, not {name!r}.")
