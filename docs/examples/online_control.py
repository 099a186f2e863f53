"""The online algorithm finds the rates of three product-form models from a sample path alone.

Usage: python online_control.py [picture.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from fastgnet.productform import BirthDeath, ClosedJackson, PartiteCSMA, simulate

cases = {
    "Birth-death: birth rates": (BirthDeath([1, 2, 1, 3]), [0.8, 0.5, 0.3, 0.1]),
    "Closed Jackson: service rates": (
        ClosedJackson([[0, 0.5, 0.5], [1, 0, 0], [0.3, 0.7, 0]], 10),
        [-2, -3, -5],
    ),
    "CSMA: activation rates": (PartiteCSMA([2, 3, 4]), [0.5, 0.6, 1]),
}
figure = Figure(figsize=(11, 3.6), layout="constrained")
for axes, (title, (model, target)) in zip(figure.subplots(1, 3), cases.items(), strict=True):
    axes.plot(np.exp(simulate(model, target, seed=0).history), linewidth=1)
    for rate in model.fit(target).rates:
        axes.axhline(rate, color="black", linestyle=":", linewidth=1)
    axes.set(title=title, xlabel="period")
figure.suptitle("Online estimates (solid) and the exact fit (dotted)")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "online_control.png", dpi=110)
