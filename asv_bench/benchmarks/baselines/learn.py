"""What people train with today: rnnsim."""

from __future__ import annotations

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

_ENVIRONMENT = Path(__file__).parents[3] / ".venv-rnnsim"
# rnnsim needs NumPy 1, and imports pkg_resources.
_REQUIREMENTS = ("rnnsim==0.1", "numpy<2", "setuptools<81")
_RNNSIM_FIT = """
import contextlib, io, json, random, sys, time
import numpy as np
from rnnsim.model import SequentialRNN

layers, features, targets, epochs = json.load(sys.stdin)
features, targets = np.array(features), np.array(targets)[:, None]
random.seed(0)
with contextlib.redirect_stdout(io.StringIO()):
    start = time.perf_counter()
    model = SequentialRNN(layers)
    model.compile()
    model.fit((features, targets), epochs, mse_threshold=0.0)
    seconds = time.perf_counter() - start
rnn = model.rnn
rnn.calculate_rate()
found = {"q": rnn.predict(features)[:, 0], "w_plus": rnn.wplus, "w_minus": rnn.wminus, "mu": rnn.r}
json.dump({"seconds": seconds, **{name: array.tolist() for name, array in found.items()}}, sys.stdout)
"""


def rnnsim_python() -> Path:
    """The interpreter of rnnsim's own environment, which the first call makes."""
    python = _ENVIRONMENT / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    ready = _ENVIRONMENT / ".ready"
    if not ready.exists():
        try:
            subprocess.run([sys.executable, "-m", "venv", _ENVIRONMENT], check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", *_REQUIREMENTS], check=True)
        except subprocess.CalledProcessError as error:
            raise ImportError("rnnsim could not be installed") from error
        ready.touch()
    return python


def rnnsim_fit(python: Path, layers: list[int], features: Any, targets: Any, epochs: int) -> dict[str, Any]:
    """The seconds that training took, the network, and its output q for each sample."""
    request = json.dumps([layers, features.tolist(), targets.tolist(), epochs])
    answer = subprocess.run(
        [python, "-I", "-c", _RNNSIM_FIT], input=request, stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(answer.stdout)
