"""The two pictures of the manual's page on staffing a call centre.

Usage: python call_centre.py [folder]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fastgnet import queues

# The unit of time is the minute.
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
calls = queues.mmpp([[-1 / 40, 1 / 40], [1 / 10, -1 / 10]], [8.0, 18.0])
models = {
    "steady calls (Erlang C)": (calls.rate, None),
    "bursty calls": (calls, None),
    "bursty calls, callers hang up": (calls, 2.0),
}

figure = Figure(figsize=(6.4, 3.8), layout="constrained")
axes, agents = figure.subplots(), np.arange(31, 61)
for label, (arrivals, patience) in models.items():
    centres = [queues.map_ph_c(arrivals, 1 / 3, count, patience=patience) for count in agents]
    answered = np.array([100 - 100 * centre.wait_sf(1 / 3, until_served=True) for centre in centres])
    (line,) = axes.plot(agents, answered, label=label)
    first = np.argmax(answered >= 80)
    axes.plot(agents[first], answered[first], "o", color=line.get_color())
    axes.annotate(agents[first], (agents[first], answered[first]), (-14, 5), textcoords="offset points")
axes.axhline(80, color="grey", linestyle=":", zorder=0)
axes.set(xlabel="agents", ylabel="calls answered within 20 s (%)", ylim=(0, 102))
axes.legend(loc="lower right")
figure.savefig(folder / "call_centre_staffing.png", dpi=110)

figure = Figure(figsize=(6.4, 3.8), layout="constrained")
axes, minutes = figure.subplots(), np.linspace(0, 15, 301)
for label, (arrivals, patience) in models.items():
    axes.semilogy(
        minutes, queues.map_ph_c(arrivals, 1 / 3, 35, patience=patience).wait_sf(minutes), label=label
    )
axes.set(xlabel="t (minutes)", ylabel="share of calls that wait longer than t", ylim=(1e-4, 1), xlim=(0, 15))
axes.set_title("35 agents")
axes.legend(loc="lower right")
figure.savefig(folder / "call_centre_waits.png", dpi=110)
