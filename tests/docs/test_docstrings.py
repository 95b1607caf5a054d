"""Each public name has a whole docstring, and its examples give what they show."""

import contextlib
import dataclasses
import doctest
import inspect
import re

import numpy as np
import pytest
from docs.public import public_objects
from runs import command

import hpcdeblur

PUBLIC = public_objects()


def sections(value):
    _, *parts = re.split(r"^(\w[\w ]*)\n-+\n", inspect.cleandoc(value.__doc__), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(section):
    """The names in a section that have some words under them."""
    entries = re.findall(r"^(\w[\w, ]*)(?::.*)?\n +\S", section, flags=re.MULTILINE)
    return sorted(name.strip() for entry in entries for name in entry.split(","))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_is_whole(name):
    value, found = PUBLIC[name], sections(PUBLIC[name])
    assert ">>> " in found.get("Examples", "")
    if dataclasses.is_dataclass(value):
        fields = [each.name for each in dataclasses.fields(value) if each.name[0] != "_"]
        assert described(found.get("Attributes", "")) == sorted(fields)
    elif not (inspect.isclass(value) and issubclass(value, Exception)):
        parameters = inspect.signature(getattr(value, "fget", value)).parameters.keys() - {"self"}
        assert described(found.get("Parameters", "")) == sorted(parameters)
        assert described(found.get("Raises", ""))
        assert inspect.isclass(value) or found.get("Returns", "").strip()


@pytest.fixture(scope="module")
def after_the_demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    done = command("demo", cwd=folder)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.docs
@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_hold(name, after_the_demo, tmp_path):
    (tmp_path / "demo").symlink_to(after_the_demo / "demo")
    names, text = {"np": np, "hpcdeblur": hpcdeblur}, inspect.cleandoc(PUBLIC[name].__doc__)
    examples = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    with contextlib.chdir(tmp_path):
        result = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(examples)
    assert result.attempted
    assert not result.failed
