"""Print the tables of docs/traffic.md: ``python traffic_scores.py traffic.npz [validate]``.

The file holds `routing` (links × flows) and `od` (samples × flows, one every five minutes).
"""

import sys
import time

import numpy as np
from sklearn.model_selection import KFold, cross_val_score

from fastgnet.learn import TrafficMatrixEstimator, rrmse

DAY = 288
PLAIN = {"link_equations": False}
GAUSSIAN = "Gaussian conditional mean, shrunk halfway"
# The defaults, and each setting on either side of them.
CANDIDATES = [
    {},
    *({"network_share": share} for share in (0.0, 0.5)),
    *({"shrinkage": shrinkage} for shrinkage in (0.2, 0.6)),
    *({"burstiness": power} for power in (0.0, 1.5)),
    PLAIN,
    *({**PLAIN, "hidden_layer_sizes": sizes} for sizes in ((), (9,))),
    *({**PLAIN, "alpha": alpha} for alpha in (0.5, 2.0)),
    {**PLAIN, "topology": "recurrent"},
]
ESTIMATORS = {
    "G-networks alone, layered": PLAIN,
    "G-networks alone, recurrent": {**PLAIN, "topology": "recurrent"},
    "G-networks alone, no hidden queues": {**PLAIN, "hidden_layer_sizes": ()},
    "Link equations alone": {"network_share": 0.0},
    "Both, layered (the default)": {},
    "Both, recurrent": {"topology": "recurrent"},
}


def baselines(routing, od, loads):
    """Simple estimates for the rows of `loads`, from the training flows `od`."""
    mean, known = od.mean(0), od @ routing.T

    def own_links(flow):
        design, wanted = (np.c_[y[:, routing[:, flow] > 0], np.ones(len(y))] for y in (known, loads))
        return wanted @ np.linalg.lstsq(design, od[:, flow])[0]

    def conditional(covariance):
        reach = routing @ covariance
        return mean + (loads - routing @ mean) @ np.linalg.pinv(reach @ routing.T) @ reach

    covariance = np.cov(od.T)
    estimates = {
        "Training mean": np.tile(mean, (len(loads), 1)),
        "Least squares for each flow on its own links": np.stack([own_links(k) for k in range(len(mean))], 1),
        "Mean projected onto the link loads": conditional(np.diag(mean)),
        GAUSSIAN: conditional(covariance + np.diag(mean) * np.trace(covariance) / mean.sum()),
    }
    return {name: np.maximum(estimate, 0) for name, estimate in estimates.items()}


def validate(routing, od):
    """Hold out each half and third of the day. For larger shifts, also train on each third and sixth."""
    loads = od @ routing.T
    splits = [split for parts in (2, 3) for split in KFold(parts).split(od)]
    splits += [split[::-1] for parts in (3, 6) for split in KFold(parts).split(od)]
    gaussian = [
        rrmse(od[held], baselines(routing, od[seen], loads[held])[GAUSSIAN]).mean() for seen, held in splits
    ]
    print("| Settings | Mean RRMSE | Worst split, over the Gaussian baseline |\n|---|---|---|")
    print(f"| {GAUSSIAN} | {np.mean(gaussian):.3f} | 1.00 |")
    for settings in CANDIDATES:
        errors = -cross_val_score(
            TrafficMatrixEstimator(routing, random_state=0, **settings), loads, od, cv=splits
        )
        name = ", ".join(f"`{name}={value!r}`" for name, value in settings.items()) or "The defaults"
        print(f"| {name} | {errors.mean():.3f} | {(errors / gaussian).max():.2f} |", flush=True)


def test(routing, training, truth):
    def show(name, estimates, seconds=""):
        errors = np.array([rrmse(truth, estimate) for estimate in estimates])
        means = errors.mean(1)
        deviation = means.std(ddof=1) if len(means) > 1 else 0.0
        spread = f" ± {deviation:.3f}" if deviation >= 0.0005 else ""
        print(
            f"| {name} | {means.mean():.3f}{spread} | {np.quantile(errors, 0.9):.3f} | {seconds} |",
            flush=True,
        )

    print("| Estimate | Mean RRMSE | 90th percentile | Fit, s |\n|---|---|---|---|")
    loads = truth @ routing.T
    for name, estimate in baselines(routing, training, loads).items():
        show(name, [estimate])
    for name, settings in ESTIMATORS.items():
        estimates, seconds = [], []
        for seed in range(3):
            start = time.process_time()
            fitted = TrafficMatrixEstimator(routing, random_state=seed, **settings).fit(
                training @ routing.T, training
            )
            seconds.append(time.process_time() - start)
            estimates.append(fitted.predict(loads))
        show(name, estimates, f"{np.median(seconds):.2f}")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with np.load(sys.argv[1]) as stored:
        routing, od = stored["routing"].astype(float), stored["od"].astype(float)
    if sys.argv[2:] == ["validate"]:
        validate(routing, od[:DAY])
    else:
        test(routing, od[:DAY], od[DAY:])
