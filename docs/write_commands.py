"""Write docs/reference/commands.md from the command line's own help."""

import re
from pathlib import Path
from typing import Any

import typer

from hpcdeblur.cli import app

PAGE = Path(__file__).parent / "reference" / "commands.md"
_INTRODUCTION = """\
# Commands

<!-- Written by docs/write_commands.py. To change it, change the commands' help. -->

This is what `hpcdeblur COMMAND --help` prints. [Defaults](defaults.md) says how the options that
you leave out are chosen. Results go to standard output, and notes and progress to standard error.
"""
#: A command that has at least this many of the options of ``run`` only names them.
_MANY = 6


def _table(heading: str, rows: dict[str, str]) -> str:
    cells = [(heading, "Meaning"), ("---", "---"), *rows.items()]
    return "".join(
        "| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |\n" for row in cells
    )


def _markdown(text: str) -> str:
    """Flags become code, and notes in square brackets become sentences."""
    text = re.sub(r"(?<![\w`])--[a-z][\w-]*", r"`\g<0>`", " ".join(text.split()))
    note = r"\[((?:default|required)[^]]*)\]"
    return re.sub(note, lambda found: f"{found[1][0].upper()}{found[1][1:]}.", text)


def _options(command: Any) -> dict[str, str]:
    context = typer.Context(command)
    records = filter(None, (each.get_help_record(context) for each in command.params))
    return {f"`{re.sub(r' <(str|path)>$', '', name)}`": _markdown(text) for name, text in records}


def _section(name: str, command: Any, of_run: dict[str, str]) -> str:
    usage = " ".join(command.collect_usage_pieces(typer.Context(command)))
    usage = re.sub(r"[{}]", "", usage).replace("[[", "[").replace("]]", "]")
    options = _options(command)
    optional = [key for key, text in options.items() if not text.endswith("Required.")]
    shared = [key for key in optional if options[key] == of_run.get(key)]
    if name == "run" or len(shared) < _MANY:
        shared = []
    parts = [
        f"## {name}\n",
        f"```text\nhpcdeblur {name} {usage}\n```\n",
        f"{_markdown(command.help)}\n",
        _table("Argument", {key: text for key, text in options.items() if key not in shared}),
    ]
    if shared:
        flags = ", ".join(f"`{re.findall(r'--[a-z-]+', key)[0]}`" for key in shared)
        parts.append(f"It also takes these options of [`run`](#run): {flags}.\n")
    return "\n".join(parts)


def page() -> str:
    commands = typer.main.get_command(app).commands
    summaries = {
        f"[`{name}`](#{name})": _markdown(command.help.partition("\n")[0])
        for name, command in commands.items()
    }
    of_run = _options(commands["run"])
    sections = [_section(name, command, of_run) for name, command in commands.items()]
    return "\n".join([_INTRODUCTION, _table("Command", summaries), *sections])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
