"""Print pip constraints that pin each run-time dependency to its oldest declared version."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
for requirement in project["project"]["dependencies"]:
    name, floor = requirement.split(">=")
    print(f"{name}=={floor.partition(',')[0]}")
