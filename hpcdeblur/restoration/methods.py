"""The restoration methods, by the names that users give. A new method is one entry here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from hpcdeblur.checks import check_choice, flag
from hpcdeblur.errors import InputError
from hpcdeblur.model.registry import Registry
from hpcdeblur.restoration.cowpath import cowpath
from hpcdeblur.restoration.depa import depa
from hpcdeblur.restoration.local import local
from hpcdeblur.restoration.poisson import poisson
from hpcdeblur.restoration.problem import Restoration
from hpcdeblur.restoration.rhea import rhea
from hpcdeblur.restoration.tikhonov import tikhonov
from hpcdeblur.restoration.tv import tv


@dataclass(frozen=True)
class Method:
    name: str
    #: Takes a `Problem`, ``progress`` and the method's own keywords.
    run: Callable[..., Restoration]
    #: The options that it takes as they are given.
    options: tuple[str, ...] = ()
    #: The options that are a choice, with the keywords that each value stands for.
    choices: Mapping[str, Mapping[Any, dict[str, Any]]] = field(default_factory=dict)
    #: Whether it takes `Counts`, and so a background, in place of a `Problem`.
    takes_counts: bool = False

    def takes(self, option: str) -> bool:
        if option == "background":
            return self.takes_counts
        return option in self.options or option in self.choices

    def keywords(self, **values: Any) -> dict[str, Any]:
        """Check the user's options, of which None is not given, and turn them into ``run``'s."""
        keywords: dict[str, Any] = {}
        for option, value in values.items():
            if value is None:
                continue
            if not self.takes(option):
                takers = " and ".join(name for name, m in METHODS.items() if m.takes(option))
                raise InputError(
                    f"{flag(option)} is for {takers}, not for {self.name}. Leave it out."
                )
            if option in self.choices:
                check_choice(f"{option} for {self.name}", value, self.choices[option])
                keywords |= self.choices[option][value]
            elif option in self.options:
                keywords[option] = value
        return keywords


METHODS: Registry[Method] = Registry(
    "method",
    Method("local", local),
    Method("tikhonov", tikhonov, choices={"rule": {"ml": {}, "gcv": {"rule": "gcv"}}}),
    Method(
        "tv", tv, ("iterations", "strength"), {"rule": {"gcv": {}, "gcv-once": {"gcv_every": 0}}}
    ),
    Method("poisson", poisson, ("iterations",), takes_counts=True),
    Method("rhea", rhea, choices={"rule": {"mcmcml": {}, "gaussian": {"rule": "gaussian"}}}),
    Method("cowpath", cowpath),
    Method("depa", depa, choices={"neighbours": {4: {}, 8: {"diagonals": True}}}),
)


def choose_method(name: str | None, **values: Any) -> Method:
    """The method named. Else ``local``, unless any of these values is given that tunes ``tv``."""
    if name is None and values.get("noise_model") == "poisson":
        name = "poisson"
    if name is None:
        tuning = "rule", "iterations", "strength", "prior_precision"
        name = "local" if all(values.get(option) is None for option in tuning) else "tv"
    return METHODS[name]
