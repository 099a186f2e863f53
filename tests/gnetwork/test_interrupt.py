"""Long calls stay open to Ctrl-C."""

import subprocess
import sys

import pytest

# A timer stands in for the user. Waits are in processor time, so a busy machine does not lengthen them.
_CHILD = """
import signal, time
import numpy as np
import fastgnet as fg

def build(size):
    return {network}

options = dict({options}, throw=False)
fg.solve(*build({size} // 4), **options, max_iter=2)
network, looks = build({size}), []

def look(*_):
    looks.append(time.process_time())
    if looks[-1] - looks[0] > 3:
        signal.setitimer(signal.ITIMER_REAL, 0)
        raise KeyboardInterrupt

signal.signal(signal.SIGALRM, look)
signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
try:
    while True:
        fg.solve(*network, **options)
except KeyboardInterrupt:
    print(max(np.diff([*looks, time.process_time()])))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("network", "size", "options"),
    [
        ("fg.examples.sparse_case('C', size)", 500_000, "method='fourneau', workers=2"),
        ("fg.examples.sparse_grid(size)", 500, "method='newton'"),
        (
            "fg.examples.sparse_grid(size)._replace(mu=np.ones((4, size**2)))",
            50,
            "method='fourneau', workers=2",
        ),
        ("fg.examples.convex(size, 1.0, 1.0, 0.0)._replace(arrivals_plus=1e-5)", 1500, "method='fourneau'"),
        ("fg.examples.convex_case('C', size)", 4500, "method='newton'"),
    ],
)
def test_ctrl_c_never_waits_a_second(network, size, options):
    code = _CHILD.format(network=network, size=size, options=options)
    assert float(subprocess.check_output([sys.executable, "-c", code], text=True, timeout=900)) < 1
