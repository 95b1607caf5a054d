"""Print a pin at its lower bound for each dependency of the package, its formats and its tests."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["formats"], *extras["test"]):
    if requirement.startswith(f"{project['name']}["):
        continue
    if ">=" not in requirement:
        sys.exit(f"{requirement} has no lower bound. Give it one in pyproject.toml.")
    print(requirement.replace(">=", "=="))
