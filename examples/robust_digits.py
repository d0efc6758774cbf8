"""Adversarially robust classification as a game (Lai, 2020, section 1.1).

The classifier minimises the loss. The second player is one perturbation for each training image,
held in a box, and maximises it. The data are the UCI optical digits (E. Alpaydin and C. Kaynak),
as shipped with scikit-learn.
"""

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_minmax import Box, ExtraGradient, players

RADIUS = 0.1  # in each pixel, of a range from 0 to 1


def allowed(images: Tensor) -> Box:
    """Perturbations within the radius that leave a valid image."""
    return Box((-images).clamp(min=-RADIUS), (1 - images).clamp(max=RADIUS))


def train_ordinary(model: nn.Module, images: Tensor, labels: Tensor, steps: int) -> None:
    opt = torch.optim.Adam(model.parameters(), lr=1e-2)
    for _ in range(2 * steps):  # as many gradients as the game takes
        opt.zero_grad()
        cross_entropy(model(images), labels).backward()
        opt.step()


def train_robust(model: nn.Module, images: Tensor, labels: Tensor, steps: int) -> None:
    perturbation = torch.zeros_like(images, requires_grad=True)
    groups = players(model, perturbation)
    groups[1].update(constraint=allowed(images), lr=0.1, betas=(0.0, 0.5), eps=1e-16)
    opt = ExtraGradient(groups, lr=1e-2, base=torch.optim.Adam)
    for _ in range(steps):
        opt.step(lambda: cross_entropy(model(images + perturbation), labels))


def accuracies(model: nn.Module, images: Tensor, labels: Tensor) -> dict[str, float]:
    """Clean, and under 3 runs of 40 signed gradient steps. One mistake anywhere counts."""
    box = allowed(images)
    survived = clean = model(images).argmax(1) == labels
    for _ in range(3):
        shift = box(RADIUS * (2 * torch.rand_like(images) - 1))
        for _ in range(40):
            scores = model(images + shift.requires_grad_())
            survived = survived & (scores.argmax(1) == labels)
            # The margin keeps its gradient where a confident softmax has none.
            rival = scores.scatter(1, labels[:, None], -torch.inf).amax(1)
            margin = rival - scores.gather(1, labels[:, None])[:, 0]
            (slope,) = torch.autograd.grad(margin.sum(), shift)
            shift = box(shift.detach() + RADIUS / 8 * slope.sign())
    return {"clean": clean.float().mean().item(), "attacked": survived.float().mean().item()}


def compare(steps: int = 300) -> dict[str, dict[str, float]]:
    pixels, digits = load_digits(return_X_y=True)
    split = train_test_split(
        (pixels / 16).astype("float32"), digits, stratify=digits, random_state=0
    )
    images, test_images, labels, test_labels = map(torch.from_numpy, split)
    results = {}
    for name, train in {"ordinary": train_ordinary, "robust": train_robust}.items():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
        train(model, images, labels, steps)
        results[name] = accuracies(model, test_images, test_labels)
    return results


if __name__ == "__main__":
    for name, found in compare().items():
        print(f"{name:9} clean {found['clean']:.1%}  attacked {found['attacked']:.1%}")
