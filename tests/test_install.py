"""Installs of the checkout, used from outside it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PROGRAM = """
import sys
import fastgnet as fg
assert not {"numba", "scipy", "sklearn", "torch", "jax", "dask", "matplotlib"} & set(sys.modules)
import fastgnet_kernels
print(fg.__file__, fastgnet_kernels.__file__, fg.solve(2.0, [[0.5]], [[0.0]], 0.25).q[0], sep="\\n")
"""


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_solves_a_network(source, tmp_path):
    pip, target = [sys.executable, "-m", "pip", "--quiet"], tmp_path / "site"
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", *offline, "--wheel-dir", tmp_path, ROOT], check=True)
        (wanted,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        wanted = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy is not a git checkout")
    subprocess.run([*pip, "install", *offline, "--target", target, wanted], check=True)
    assert not (target / "kernels").exists()
    environment = {**os.environ, "PYTHONPATH": str(target)}
    *files, q = subprocess.check_output(
        [sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment, text=True
    ).splitlines()
    assert all(Path(file).is_relative_to(target) for file in files)
    assert float(q) == pytest.approx(0.25, rel=1e-13)
