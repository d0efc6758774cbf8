"""HGD's critic for images."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, normalize, pad, relu


class PatchCritic(nn.Module):
    """A weighted sum of fixed features, which are fitted once to some training images.

    HGD seeks any point where the gradients vanish, and gets there by flattening a neural critic.
    This one's gradient vanishes only where the features' means on samples and on data agree.

    Args:
        images: some thousands of training images, with values from −1 to 1.
        count: the number of features at each size of the image.
    """

    def __init__(self, images: Tensor, count: int = 512) -> None:
        super().__init__()
        halvings = range((images.shape[-1] // 4).bit_length())
        self.levels = nn.ModuleList(PatchFeatures(images, 2**i, count) for i in halvings)
        self.weights = nn.Parameter(torch.zeros(count * len(self.levels)))

    def forward(self, images: Tensor) -> Tensor:
        return (torch.cat([level(images) for level in self.levels], 1) * self.weights).sum(1)


class PatchFeatures(nn.Module):
    """How much a shrunken image's 4×4 patches resemble each of ``count`` real ones, on average."""

    def __init__(self, images: Tensor, shrink: int, count: int) -> None:
        super().__init__()
        side = images.shape[-1] // shrink
        self.shrink, self.stride = shrink, min(max(side // 8, 1), 3)
        patches = self.patches(images[:count]).flatten(0, 1)
        # Without this, brightness and colour would drown the edges.
        sharpen = whitening(patches, power=0.5, floor=0.01)
        self.sharpen = nn.Buffer(sharpen / (patches @ sharpen).square().sum(1).mean().sqrt())
        chosen = torch.multinomial((patches @ sharpen).norm(dim=1), count, replacement=True)
        self.templates = nn.Buffer(self.directions(patches[chosen]).T)

        features = torch.cat([self.likeness(chunk) for chunk in images.split(64)])
        features -= features.mean(0)
        mix = whitening(features, power=0.35, floor=0.1)
        spread = (features @ mix).T.cov().norm().sqrt() + 1e-3
        self.mix = nn.Buffer(mix / spread * min(side / 12, 1))  # few patches make a noisy mean

    def patches(self, images: Tensor) -> Tensor:
        pixels = avg_pool2d(images, self.shrink).permute(0, 2, 3, 1)
        return pixels.unfold(1, 4, self.stride).unfold(2, 4, self.stride).flatten(3).flatten(1, 2)

    def directions(self, patches: Tensor) -> Tensor:
        """Unit vectors, in which one more entry tells a faint patch from a strong one."""
        return normalize(pad(patches @ self.sharpen, (0, 1), value=0.3), dim=-1)

    def likeness(self, images: Tensor) -> Tensor:
        return relu(self.directions(self.patches(images)) @ self.templates).mean(1)

    def forward(self, images: Tensor) -> Tensor:
        return self.likeness(images) @ self.mix


def whitening(rows: Tensor, power: float, floor: float) -> Tensor:
    """The rows' second moments to the power ``−power``, with small eigenvalues raised."""
    values, vectors = torch.linalg.eigh(rows.T @ rows / len(rows))
    return vectors * (values + floor * values.mean() + 1e-6) ** -power @ vectors.T
