"""Train a small network after a reconstruction, with gradients through fastkr.

The network cleans a plan's image, takes a step towards the data, and is judged by the true image.
One weight for each frequency of the detector is learnt too, before the plan. It needs PyTorch.
"""

import numpy as np
import torch

import fastkr


class Linear(torch.autograd.Function):
    """A linear map of NumPy arrays, given with its adjoint."""

    @staticmethod
    def forward(context, tensor, forward, adjoint):
        context.maps = adjoint, forward
        return torch.from_numpy(forward(tensor.detach().cpu().numpy())).to(tensor)

    @staticmethod
    def backward(context, gradient):
        return Linear.apply(gradient, *context.maps), None, None


def project(projector, images):
    """(rows, n, n) to (views, rows, detector)."""
    return Linear.apply(images, projector.project, projector.backproject)


def reconstruct(plan, sinograms):
    """(views, rows, detector) to (rows, n, n)."""
    return Linear.apply(sinograms, plan.reconstruct, plan.adjoint)


class Network(torch.nn.Module):
    def __init__(self, plan, projector):
        super().__init__()
        self.plan, self.projector, self.width = plan, projector, plan.geometry.n_detectors
        self.response = torch.nn.Parameter(torch.ones(self.width // 2 + 1))
        self.step = torch.nn.Parameter(torch.zeros(()))
        self.cleaning = torch.nn.Sequential(
            torch.nn.Conv2d(1, 12, 3, padding=1),
            torch.nn.ReLU(),
            torch.nn.Conv2d(12, 12, 3, padding=1),
            torch.nn.ReLU(),
            torch.nn.Conv2d(12, 1, 3, padding=1),
        )

    def forward(self, sinograms):
        filtered = torch.fft.irfft(torch.fft.rfft(sinograms) * self.response, self.width)
        images = reconstruct(self.plan, filtered)
        images = images + self.cleaning(images[:, None])[:, 0]
        left = sinograms - project(self.projector, images)
        return images + self.step * reconstruct(self.plan, left)


def examples(projector, width, count, rng):
    """Images of a few discs each, and their noisy sinograms."""
    line = np.linspace(-1, 1, width)
    x, y = rng.uniform(-0.4, 0.4, (2, count, 5, 1, 1))
    inside = np.hypot(line - x, line[:, None] - y) < rng.uniform(0.1, 0.35, x.shape)
    images = np.sum(inside * rng.uniform(0.2, 0.6, x.shape), axis=1, dtype=np.float32)
    exact = projector.project(images)
    return images, exact + 0.5 * rng.standard_normal(exact.shape, np.float32)


def train(steps=150, width=48, views=24):
    """The errors on unseen images of the plan alone, and of the trained network."""
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    geometry = fastkr.ParallelBeam(fastkr.phantoms.even_angles(views), width)
    projector = fastkr.Projector(geometry)
    choice = fastkr.tune(examples(projector, width, 8, rng)[1], geometry)
    plan = fastkr.Plan(choice.geometry, choice.kernel, choice.nu)
    network = Network(plan, projector)
    optimiser = torch.optim.Adam(network.parameters(), 5e-3)
    for _ in range(steps):
        images, sinograms = map(torch.from_numpy, examples(projector, width, 8, rng))
        optimiser.zero_grad()
        torch.nn.functional.mse_loss(network(sinograms), images).backward()
        optimiser.step()
    images, sinograms = examples(projector, width, 32, rng)
    learnt = network(torch.from_numpy(sinograms)).detach().numpy()
    return [np.sqrt(np.mean((own - images) ** 2)) for own in (plan.reconstruct(sinograms), learnt)]


if __name__ == "__main__":
    print("RMS error of the plan alone {:.4f}, and with the network {:.4f}".format(*train()))
