"""Print the path of a Python that can install gEconpy, or else that of this one."""

import os
import shutil
import subprocess
import sys
from pathlib import Path


def candidates() -> list[str]:
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")) / "versions"
    found = [sys.executable]
    for version in ("3.12", "3.13"):
        found += [shutil.which(f"python{version}") or "", *map(str, pyenv.glob(f"{version}.*/bin/python"))]
    return [path for path in found if path]


def is_recent(python: str) -> bool:
    check = [python, "-c", "import sys; sys.exit(sys.version_info < (3, 12))"]
    return not subprocess.run(check, capture_output=True, check=False).returncode


if __name__ == "__main__":
    print(next(filter(is_recent, candidates()), sys.executable))
