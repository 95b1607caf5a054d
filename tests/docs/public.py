"""Every public function, class, method and property, by its name."""

import inspect

import hpcdeblur


def public_objects():
    found = {}
    for name in hpcdeblur.__all__:
        value = getattr(hpcdeblur, name)
        if callable(value):
            found[name] = value
        for part, member in vars(value).items() if inspect.isclass(value) else ():
            if part[0] != "_" and (inspect.isfunction(member) or isinstance(member, property)):
                found[f"{name}.{part}"] = member
    return found
