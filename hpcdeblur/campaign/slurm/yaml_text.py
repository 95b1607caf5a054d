"""YAML as people's editors save it, and messages that name what is wrong with it."""

import codecs
import re
from pathlib import Path
from typing import Any, NoReturn

import yaml

from hpcdeblur.errors import InputError

# Web pages and word processors put these in for spaces. No value may hold them.
_SPACES = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\u2060\x1a", "")
)
_COMMENT = re.compile(r"(^|\s)#.*")
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
_CURLY_QUOTE = re.compile("^\\s*(-|[\\w-]+:)\\s+[\u2018\u201c\u201e]")
_DEEPEST, _MOST_VALUES, _MOST_BYTES = 20, 10_000, 256_000


def _refuse(problem: str, mark: Any) -> NoReturn:
    raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


class _Loader(yaml.SafeLoader):
    """Leaves all but null as text: YAML would read the walltime 12:00:00 as the number 43200."""

    _depth = _values = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        """PyYAML recurses, and a few aliases of aliases can stand for billions of values."""
        start, before = self.peek_event(), self._values
        self._depth += 1
        if self._depth > _DEEPEST:
            _refuse(f"it is nested more than {_DEEPEST} deep", start.start_mark)
        node: Any = super().compose_node(parent, index)
        self._depth -= 1
        if isinstance(start, yaml.AliasEvent):
            # An alias inside its own anchor has no size yet, and no end.
            self._values += getattr(node, "size", _MOST_VALUES + 1)
        else:
            self._values += 1
            node.size = self._values - before
        if self._values > _MOST_VALUES:
            _refuse(f"it stands for more than {_MOST_VALUES:,} values", start.start_mark)
        return node

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        """YAML forbids a repeated key, but PyYAML would keep the last in silence."""
        seen = set()
        for key, _ in node.value:
            if (name := str(key.value).replace("_", "-")) in seen:
                _refuse(f"the key {key.value!r} is given twice", key.start_mark)
            seen.add(name)
        return super().construct_mapping(node, deep)


for _kind in "int", "float", "bool", "timestamp":
    _Loader.add_constructor(f"tag:yaml.org,2002:{_kind}", lambda _, node: node.value)


def load_yaml(path: Path) -> Any:
    with path.open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise InputError(
            f"{path} is over {_MOST_BYTES // 1000} kB, which no cluster file is. Check the name."
        )
    lines = re.split(r"\r\n?|\n", _decode(path, data).translate(_SPACES))
    for number, line in enumerate(lines, 1):
        if _CURLY_QUOTE.match(line):
            raise InputError(f"Line {number} of {path} has curly quotes. Type plain ones instead.")
    # A file that was pasted from the manual may still have its fences.
    text = "\n".join("" if line.startswith("```") else line.rstrip() for line in lines)
    try:
        return yaml.load(text, _Loader)
    except yaml.reader.ReaderError as error:
        number = text.count("\n", 0, error.position) + 1
        raise InputError(
            f"The cluster file {path} is not valid YAML at line {number}: it has the control "
            f"character U+{error.character:04X}. Remove it, and save the file as plain text."
        ) from error
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        if mark and "\t" in lines[min(mark.line, len(lines) - 1)]:
            problem = "it has a tab. Use spaces instead"
        where = f" at line {mark.line + 1}: {problem}" if mark else ""
        raise InputError(f"The cluster file {path} is not valid YAML{where}.") from error


def _decode(path: Path, data: bytes) -> str:
    """YAML's own rule tells UTF-16 and UTF-32, with a byte-order mark or without."""
    for encoding in "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be":
        mark, letter = (character.encode(encoding) for character in "\ufeffa")
        if data.startswith(mark) or [b > 0 for b in data[: len(letter)]] == [b > 0 for b in letter]:
            try:
                return data.decode(encoding)
            except UnicodeDecodeError:
                raise InputError(f"{path} is not a text file. Save it as UTF-8.") from None
    try:
        return data.decode()
    except UnicodeDecodeError:
        return _without_code_page(path, data.removeprefix(codecs.BOM_UTF8))


def _without_code_page(path: Path, data: bytes) -> str:
    """Which legacy code page a file has cannot be told, but in comments it does not matter."""
    lines = [
        _COMMENT.sub("", line.decode("latin-1").translate(_SPACES)) for line in data.splitlines()
    ]
    for number, line in enumerate(lines, 1):
        if _NOT_ASCII.search(line):
            raise InputError(
                f"Line {number} of {path} has a character in a legacy code page, such as "
                "Windows-1252. Save the file as UTF-8."
            )
    return "\n".join(lines)
