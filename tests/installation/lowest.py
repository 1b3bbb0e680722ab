"""Prints each dependency pinned to the lowest version that pyproject.toml allows."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = [some for name, some in project["optional-dependencies"].items() if name != "dev"]
    for requirement in sum(extras, project["dependencies"]):
        name, version = requirement.split(">=")
        print(f"{name}=={version}")
