"""The share of overloaded nodes in the 100-node grid, as in Figure 2 of Fleuren et al.

Usage: python overflow_heat_map.py [picture.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import fastgnet as fg

steps = np.linspace(0, 1, 101)
# 101 routing matrices and 101 overflow matrices broadcast to 10,201 networks.
network = fg.examples.overflow_grid(5, delta=steps, epsilon=steps[:, None])
share = fg.overflow.solve(*network).overloaded.mean(axis=-1)

figure = Figure(figsize=(6, 4.8), layout="constrained")
axes = figure.subplots()
mesh = axes.pcolormesh(steps, steps, share, vmin=0, vmax=1)
axes.set(
    xlabel="δ, routing between cells", ylabel="ε, overflow between cells", title="5 × 5 cells of 4 nodes"
)
figure.colorbar(mesh, label="share of nodes that are overloaded")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "overflow_heat_map.png", dpi=120)
