"""The command as a whole: starting, the demo, and real traffic."""

import json
import subprocess
import sys

import numpy as np
import pytest

import fastgnet as fg


def python(program, **options):
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, **options)


def test_the_module_runs_and_tells_its_version():
    printed = subprocess.check_output([sys.executable, "-m", "fastgnet", "--version"], text=True)
    assert printed == f"fastgnet {fg.__version__}\n"


def test_help_loads_nothing_heavy():
    done = python(
        "import sys; from fastgnet.cli import main\n"
        "assert main(['--help']) == main(['solve', '--help']) == 0\n"
        "assert not {'numpy', 'numba', 'scipy', 'tqdm', 'matplotlib'} & set(sys.modules)"
    )
    assert done.returncode == 0, done.stderr
    assert "exit codes" in done.stdout


def test_no_command_prints_the_help(run):
    code, out, err = run()
    assert (code, out) == (2, "")
    assert "fastgnet demo" in err


def test_the_demo_solves_the_network_that_it_saves(run):
    code, out, _ = run("demo", "--save", "web.json")
    assert code == 0
    assert "Bottleneck: database" in out
    assert out.startswith(run("solve", "web.json").out)
    model, q = fg.load("web.json"), np.array(json.loads(run("demo", "--json").out)["q"])
    served = q * model["mu"]
    balance = (model["arrivals_plus"] + served @ model["p_plus"]) / (model["mu"] + served @ model["p_minus"])
    assert q == pytest.approx(balance, rel=1e-12)


def test_scaling_is_a_command(run, tmp_path):
    assert run("scaling", "C", "--sizes", "2,4", "--methods", "auto", "--seconds", "0.01", "-q").code == 0
    assert (tmp_path / "scaling-C.csv").read_text().count("auto") == 2


@pytest.mark.slow
def test_the_demo_needs_no_extra(tmp_path):
    done = python(
        "import sys; sys.modules.update(dict.fromkeys(['matplotlib', 'pandas', 'sklearn', 'torch', 'jax']))\n"
        "from fastgnet.cli import main\n"
        "assert (main(['demo']), main(['demo', '--plot', 'demo.png'])) == (0, 6)",
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    assert 'pip install "fastgnet[plot]"' in done.stderr


def test_all_abilene_networks_are_solved(run, outside_data):
    path = outside_data / "abilene" / "link_queues.npz"
    stored = np.load(path)
    code, out, _ = run("solve", path, "--output", "result.npz")
    assert code == 0
    assert out.startswith("2,016 G-networks of 30 queues\n")
    member, link = np.unravel_index(stored["q"].argmax(), stored["q"].shape)
    name, load = stored["link_names"][link], stored["q"].max()
    assert f"Bottleneck: {name}, with load {load:.6g} in batch member {member} " in out
    np.testing.assert_allclose(np.load("result.npz")["q"], stored["q"], rtol=1e-11)

    assert run("solve", path, "p_minus=0", "--output", "result.npz").code == 0
    np.testing.assert_allclose(np.load("result.npz")["throughput"], stored["link_loads"], rtol=1e-11)
