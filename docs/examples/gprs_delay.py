"""The packet delay of a GPRS cell against its load, as in Figure 4 of Foh et al.

Usage: python gprs_delay.py [picture.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import fastgnet as fg

# The unit of time is the burst period: a call of three minutes lasts 36,000 of them.
SECONDS = 180 / 36000
loads = np.linspace(0.05, 0.95, 46)
cells = [fg.queues.gprs_cell(load) for load in loads]

figure = Figure(figsize=(6, 4.2), layout="constrained")
axes = figure.subplots()
axes.semilogy(loads, [SECONDS * cell.mean_delay for cell in cells], label="mean")
axes.semilogy(loads, [SECONDS * cell.delay_ppf(0.99) for cell in cells], "--", label="99th percentile")
axes.set(xlabel="data load", ylabel="packet delay (s)", title="22 channels, of which calls may use 21")
axes.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "gprs_delay.png", dpi=120)
