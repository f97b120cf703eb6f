"""Measures a function in a new process, on this code or on that of release 0.1.0."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

RELEASE = "1916b25"
ROOT = Path(__file__).parents[2]


def by_itself(script, *arguments, released=False, **environment):
    """The numbers on the last line that it prints, with empty caches. None if the release is not in git's history."""
    with tempfile.TemporaryDirectory() as folder:
        if released:
            archive = subprocess.run(["git", "archive", RELEASE, "tamed_torch"], cwd=ROOT, capture_output=True)
            if archive.returncode:
                return None
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder, filter="data")
        places = {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)]), "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        places |= dict.fromkeys(("TAMED_TORCH_CACHE", "NUMBA_CACHE_DIR", "TORCHINDUCTOR_CACHE_DIR"), f"{folder}/cache")
        command = [sys.executable, "-W", "ignore", script, *map(str, arguments)]
        result = subprocess.run(
            command, env=os.environ | places | environment, capture_output=True, text=True, check=True
        )
    return [float(word) for word in result.stdout.splitlines()[-1].split()]
