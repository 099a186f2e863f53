"""A solar-powered sensor and its relay, as an energy packet network, over a range of harvests.

Usage: python energy_packets.py [picture.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import fastgnet as fg

# Two batteries, which send out energy packets at rates 3 and 2, and two buffers of data with no server.
mu, p_plus, p_minus, trigger = np.array([3.0, 2, 0, 0]), *np.zeros((3, 4, 4))
# A packet of energy leaks, tops up the relay's battery, or powers a transmission.
p_plus[0, 1], p_minus[0, 2], p_minus[1, 3] = 0.25, 0.7, 0.9
# The sensor forwards one reading to the relay, which sends up to three to the base at once.
trigger[2, 3] = 1
batch = [[1, 0, 0], [1, 0, 0], [1, 0, 0], [0, 0, 1]]
harvest = np.linspace(0.5, 4, 701)
arrivals = np.zeros((len(harvest), 4))
arrivals[:, 0], arrivals[:, 2] = harvest, 0.8
state = fg.signals.solve(mu, p_plus, p_minus, arrivals, trigger=trigger, batch=batch)

figure = Figure(figsize=(10, 3.6), layout="constrained")
sketch, axes = figure.subplots(1, 2)
places = {
    "sensor's\nbattery": (1, 2),
    "relay's\nbattery": (3, 2),
    "sensor's\ndata": (1, 0),
    "relay's\ndata": (3, 0),
}
for (name, place), colour in zip(places.items(), ("C1", "C2", "C0", "C3"), strict=True):
    box = {"boxstyle": "round,pad=0.5", "fc": "white", "ec": colour, "lw": 2}
    sketch.text(*place, name, ha="center", va="center", bbox=box)
for start, end, words, style in (
    ((-0.5, 2), (0.5, 2), "harvest", "-"),
    ((1.5, 2), (2.5, 2), "p_plus", "-"),
    ((1, 1.6), (1, 0.4), "p_minus", "--"),
    ((3, 1.6), (3, 0.4), "p_minus", "--"),
    ((-0.5, 0), (0.5, 0), "readings", "-"),
    ((1.5, 0), (2.5, 0), "trigger", "-"),
    ((3.5, 0), (4.5, 0), "batch", "-"),
):
    sketch.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": "0.3", "ls": style})
    x, y = np.mean([start, end], 0)
    sketch.text(x + 0.45 * (style == "--"), y + 0.12 * (style == "-"), words, ha="center")
sketch.set(xlim=(-0.6, 4.6), ylim=(-0.6, 2.6))
sketch.axis("off")
for lengths, name, colour in zip(state.mean_queue_length.T, places, ("C1", "C2", "C0", "C3"), strict=True):
    axes.semilogy(harvest, lengths, colour, label=name.replace("\n", " "))
axes.set(
    xlabel="energy packets harvested in a unit of time", ylabel="mean number of packets", ylim=(0.05, 100)
)
axes.legend(loc="upper right", fontsize="small")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "energy_packets.png", dpi=90)
