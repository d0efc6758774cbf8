"""The GAN losses, for any generator and discriminator."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import relu, softplus

from torch_minmax.methods import match_name

from ..config.schema import NetworkConfig
from .task import Task

LOSSES = ["nonsaturating", "minimax", "hinge", "wgan-gp"]


class Adversarial(Task):
    """``minimax`` is the zero-sum form of the logistic loss. The others are general-sum."""

    def __init__(self, config: NetworkConfig, device: torch.device) -> None:
        self.loss = match_name("loss", config.loss, LOSSES)
        self.batch_size, self.latent, self.penalty = (
            config.batch_size,
            config.latent,
            config.penalty,
        )
        self.device = device

    @abstractmethod
    def real(self, count: int) -> Tensor:
        """Draw data from the global random state."""

    def batch(self) -> tuple[Tensor, ...]:
        count = self.batch_size
        drawn = self.real(count), torch.randn(count, self.latent), torch.rand(count)
        return tuple(tensor.to(self.device) for tensor in drawn)

    def fixed_noise(self, count: int) -> Tensor:
        return torch.randn(count, self.latent, generator=torch.Generator().manual_seed(0))

    def losses(self, *batch: Tensor) -> Any:
        real, noise, mix = batch
        fake = self.generator(noise)
        score = self.discriminator(fake)
        judge = self._discriminator_loss(real, fake, score, mix)
        return -judge if self.loss == "minimax" else (self._generator_loss(score), judge)

    def own_loss(self, player: int, *batch: Tensor) -> Tensor:
        real, noise, mix = batch
        with torch.set_grad_enabled(player == 0):
            fake = self.generator(noise)
        score = self.discriminator(fake)
        if player == 0:
            return self._generator_loss(score)
        return self._discriminator_loss(real, fake, score, mix)

    def _generator_loss(self, score: Tensor) -> Tensor:
        if self.loss == "nonsaturating":
            return softplus(-score).mean()
        return -softplus(score).mean() if self.loss == "minimax" else -score.mean()

    def _discriminator_loss(self, real: Tensor, fake: Tensor, score: Tensor, mix: Tensor) -> Tensor:
        real_score = self.discriminator(real)
        if self.loss == "hinge":
            return relu(1 + score).mean() + relu(1 - real_score).mean()
        if self.loss != "wgan-gp":
            return softplus(score).mean() + softplus(-real_score).mean()
        # Not detached: the penalty's dependence on the generator is part of the Jacobian.
        between = real.lerp(fake, mix.view(-1, *[1] * (real.dim() - 1))).requires_grad_()
        (slope,) = torch.autograd.grad(
            self.discriminator(between).sum(), between, create_graph=True
        )
        steepness = (slope.flatten(1).square().sum(1) + 1e-12).sqrt()
        return score.mean() - real_score.mean() + self.penalty * (steepness - 1).square().mean()
