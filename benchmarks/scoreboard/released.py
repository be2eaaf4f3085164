"""An earlier release that speed is measured against, importable beside the working tree."""

import importlib
import io
import re
import subprocess
import sys
import tarfile
from typing import Any

from benchmarks import report
from benchmarks.cutest.export import CACHE


def load(commit: str) -> Any:
    folder, name = CACHE / "released" / commit, f"jqn_{commit}"
    if not (folder / "complete").exists():
        packed = subprocess.check_output(["git", "archive", commit, "jqn"], cwd=report.DOCS.parent)
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            for member in (member for member in archive if member.isfile()):
                path = folder / member.name.replace("jqn", name, 1)
                path.parent.mkdir(parents=True, exist_ok=True)
                source = archive.extractfile(member).read().decode()
                path.write_text(re.sub(r"\bjqn\b", name, source))
        (folder / "complete").touch()
    sys.path.append(str(folder))
    return importlib.import_module(name)
