"""Train a recurrent G-network on scikit-learn's handwritten digits, in PyTorch.

Usage: python recurrent_digits.py [picture.png]
"""

import sys

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from fastgnet.torch import GNetworkLayer

PIXELS, HIDDEN, CLASSES, EPOCHS = 64, 24, 10, 30
TICKS = 1, 3, 10, 30, 100
hidden = slice(PIXELS, PIXELS + HIDDEN)


class Classifier(torch.nn.Module):
    """Pixels are arrival rates. The answer is the busiest of ten output queues."""

    def __init__(self):
        super().__init__()
        n = PIXELS + HIDDEN + CLASSES
        mask = torch.zeros(n, n)
        mask[: hidden.stop, hidden] = mask[hidden, -CLASSES:] = 1
        self.layer = GNetworkLayer(n, mask=mask.fill_diagonal_(0))
        self.biases = torch.nn.Parameter(torch.full((HIDDEN + CLASSES,), -1.0))

    def forward(self, pixels):
        others = torch.nn.functional.softplus(self.biases).expand(len(pixels), -1)
        return 100 * self.layer(torch.cat([pixels, others], 1))[:, -CLASSES:]


torch.manual_seed(0)
images, digits = load_digits(return_X_y=True)
parts = train_test_split(
    images.astype("float32") / 8, digits, test_size=0.25, random_state=0, stratify=digits
)
train_x, test_x, train_y, test_y = map(torch.from_numpy, parts)

model, errors = Classifier(), []
optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, EPOCHS)
for _ in range(EPOCHS):
    for batch in torch.randperm(len(train_x)).split(64):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(train_x[batch]), train_y[batch]).backward()
        optimiser.step()
    schedule.step()
    with torch.no_grad():
        wrong = [model(x).argmax(1) != y for x, y in ((train_x, train_y), (test_x, test_y))]
    errors.append([100 * each.float().mean().item() for each in wrong])
print(f"accuracy on {len(test_y)} unseen digits: {1 - errors[-1][1] / 100:.3f}")

figure = Figure(figsize=(9, 3.8), layout="constrained")
curve, links = figure.subplots(1, 2)
curve.semilogy(range(1, EPOCHS + 1), errors, label=["training set", "test set"])
curve.set(xlabel="epoch", ylabel="digits misread (%)", yticks=TICKS, yticklabels=TICKS, title="Learning")
curve.legend()
w_plus, w_minus, mu = (rates.detach() for rates in model.layer.rates())
net = ((w_plus - w_minus) / mu[:, None])[hidden, hidden].numpy()
image = links.imshow(net, cmap="RdBu_r", vmin=-abs(net).max(), vmax=abs(net).max())
links.set(xlabel="to hidden queue", ylabel="from hidden queue", title="The recurrent links that it learned")
figure.colorbar(image, label="P⁺ − P⁻")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "recurrent_digits.png", dpi=100)
