"""Run code in a new interpreter, where nothing is imported or compiled yet."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from typing import Any


def run_fresh(code: str, *, empty_cache: bool = False) -> Any:
    """The JSON on the last line that `code` prints. It finds the same packages as this process."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with tempfile.TemporaryDirectory() as folder:
        if empty_cache:
            environment["NUMBA_CACHE_DIR"] = folder
        output = subprocess.check_output([sys.executable, "-P", "-c", code], env=environment, text=True)
    return json.loads(output.splitlines()[-1])
