"""Print each dependency that users install, pinned to the oldest version that pyproject.toml allows."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["plot"] + extras["pandas"]:
    name, floor = requirement.partition(",")[0].split(">=")
    print(f"{name}=={floor}")
