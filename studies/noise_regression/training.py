"""Quantile regression with a small neural network. It needs PyTorch."""

import numpy as np
import torch
from numpy.typing import NDArray

from facetflow.kernels.noise.regression import LAYERS, QUANTILES

Table = NDArray[np.float32]
WIDTH, BATCH, STEPS = 64, 512, 40_000
HELD_OUT = 0.05  # The last rows, on which the loss is reported.


def train(features: Table, answers: Table) -> list[Table]:
    """Return each layer's matrix, with its bias as the last row."""
    torch.manual_seed(0)
    torch.set_num_threads(1)
    mean, deviation = features.mean(0), features.std(0) + 1e-3
    x, y = torch.tensor((features - mean) / deviation), torch.tensor(answers).clip(-9, 3)
    sizes = [x.shape[1], *[WIDTH] * (LAYERS - 1), len(QUANTILES) * y.shape[1]]
    layers = torch.nn.ModuleList(map(torch.nn.Linear, sizes, sizes[1:]))
    quantiles, count = torch.tensor(QUANTILES)[:, None], int((1 - HELD_OUT) * len(x))

    def loss(rows: torch.Tensor | slice) -> torch.Tensor:
        values = layers[0](x[rows])
        for layer in layers[1:]:
            values = layer(values.relu())
        errors = y[rows][:, None] - values.reshape(len(values), len(QUANTILES), -1)
        # Noise far below the signal does not matter, and must not use up the network.
        weights = 0.15 + (y[rows][:, None] + 2).sigmoid()
        return (weights * torch.maximum(quantiles * errors, (quantiles - 1) * errors)).mean()

    optimiser = torch.optim.AdamW(layers.parameters(), weight_decay=0.1, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 4e-3, STEPS, pct_start=0.1)
    for _ in range(STEPS):
        optimiser.zero_grad()
        loss(torch.randint(count, (BATCH,))).backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        print(f"loss: {loss(slice(count)):.4f} fitted, {loss(slice(count, None)):.4f} held out")
        matrices = [np.vstack([each.weight.numpy().T, each.bias.numpy()]) for each in layers]
    matrices[0][:-1] /= deviation[:, None]
    matrices[0][-1] -= mean @ matrices[0][:-1]
    return matrices
