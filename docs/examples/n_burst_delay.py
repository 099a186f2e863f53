"""The cell delay of 1-Burst traffic against the truncation, as in Figure 6.5 of Lipsky and Schwefel.

Usage: python n_burst_delay.py [picture.png]
"""

import sys

from matplotlib.figure import Figure

import fastgnet as fg

truncations = range(1, 66)
bursts = [fg.queues.truncated_power_tail(phases, alpha=1.4, mean=2.0) for phases in truncations]
sources = [fg.queues.n_burst(1, peak_rate=5.0, on_time=burst, off_time=8.0) for burst in bursts]

figure = Figure(figsize=(6, 4.2), layout="constrained")
axes = figure.subplots()
for service_rate in (1.25, 3.0, 4.5, 5.0, 6.0):
    delays = [fg.queues.map_map_1(source, service_rate).mean_delay for source in sources]
    axes.semilogy(truncations, delays, label=f"{service_rate:g}")
axes.set(xlabel="phases of the power tail", ylabel="mean cell delay", title="Mean rate 1, blow-up point 5")
axes.legend(title="service rate")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "n_burst_delay.png", dpi=120)
