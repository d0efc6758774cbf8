"""The GAN losses and gradient penalties, for any generator and discriminator."""

import contextlib
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import relu, softplus

from torch_minmax.methods import match_name

from ..config.schema import NetworkConfig
from .task import Task

LOSSES = ["nonsaturating", "minimax", "relativistic", "hinge", "wgan-gp"]


class Adversarial(Task):
    """``minimax`` without a penalty is zero-sum. All else is general-sum.

    ``penalty`` multiplies R1 and R2. Applied lazily, it is 0 on most steps and large on the rest.
    """

    bfloat16 = False

    def __init__(self, config: NetworkConfig, device: torch.device) -> None:
        self.loss = match_name("loss", config.loss, LOSSES)
        self.settings, self.device = config, device

    @abstractmethod
    def real(self, count: int) -> Tensor:
        """Draw data from the global random state."""

    def batch(self) -> tuple[Tensor, ...]:
        count = self.settings.batch_size
        drawn = self.real(count), torch.randn(count, self.settings.latent), torch.rand(count)
        return tuple(tensor.to(self.device) for tensor in drawn)

    def fixed_noise(self, count: int) -> Tensor:
        return torch.randn(count, self.settings.latent, generator=torch.Generator().manual_seed(0))

    def penalty_at(self, step: int) -> float:
        """The last step of each period has the penalty, and the first any lazy correction.

        They then never meet, which would cost a third derivative.
        """
        every = self.settings.penalty_every
        return every if (self.settings.r1 or self.settings.r2) and (step + 1) % every == 0 else 0

    def losses(self, *batch: Tensor, penalty: float = 1) -> Any:
        real, noise, mix = batch
        judge, score, real_score, extra = self._judge(real, self._generate(noise), mix, penalty)
        if self.loss == "minimax" and extra is None:
            return -judge
        return self._generator_loss(score, real_score), judge if extra is None else judge + extra

    def own_loss(self, player: int, *batch: Tensor, penalty: float = 1) -> Tensor:
        real, noise, mix = batch
        with torch.set_grad_enabled(player == 0):
            fake = self._generate(noise)
        if player == 1:
            judge, _, _, extra = self._judge(real, fake, mix, penalty)
            return judge if extra is None else judge + extra
        score = self._score(fake)
        with torch.no_grad():
            real_score = self._score(real) if self.loss == "relativistic" else score
        return self._generator_loss(score, real_score)

    def _run(self, network: nn.Module, inputs: Tensor) -> Tensor:
        casting = torch.autocast(self.device.type, torch.bfloat16) if self.bfloat16 else None
        with casting or contextlib.nullcontext():
            return network(inputs)

    def _generate(self, noise: Tensor) -> Tensor:
        return self._run(self.generator, noise)

    def _score(self, samples: Tensor) -> Tensor:
        score = self._run(self.discriminator, samples)
        return score.float() if self.bfloat16 else score

    def _generator_loss(self, score: Tensor, real_score: Tensor) -> Tensor:
        if self.loss == "nonsaturating":
            return softplus(-score).mean()
        if self.loss == "relativistic":
            return softplus(real_score - score).mean()
        return -softplus(score).mean() if self.loss == "minimax" else -score.mean()

    def _judge(
        self, real: Tensor, fake: Tensor, mix: Tensor, penalty: float
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """The discriminator's loss, its scores of fake and real samples, and R1 plus R2 if due.

        No penalty detaches the fakes: its dependence on the generator is part of the Jacobian.
        """
        r1, r2 = penalty * self.settings.r1, penalty * self.settings.r2
        real = real.detach().requires_grad_() if r1 else real
        fake = fake.requires_grad_() if r2 else fake
        score, real_score = self._score(fake), self._score(real)
        terms = [
            weight / 2 * _squared_gradients(output, samples).mean()
            for weight, output, samples in ((r1, real_score, real), (r2, score, fake))
            if weight
        ]
        if self.loss == "hinge":
            loss = relu(1 + score).mean() + relu(1 - real_score).mean()
        elif self.loss == "relativistic":
            loss = softplus(score - real_score).mean()
        elif self.loss == "wgan-gp":
            shares = mix.view(-1, *[1] * (real.dim() - 1))
            between = real.lerp(fake.to(real.dtype), shares).requires_grad_()
            steepness = (_squared_gradients(self._score(between), between) + 1e-12).sqrt()
            loss = score.mean() - real_score.mean()
            loss = loss + self.settings.penalty * (steepness - 1).square().mean()
        else:
            loss = softplus(score).mean() + softplus(-real_score).mean()
        return loss, score, real_score, sum(terms[1:], terms[0]) if terms else None


def _squared_gradients(scores: Tensor, samples: Tensor) -> Tensor:
    (gradients,) = torch.autograd.grad(scores.sum(), samples, create_graph=True)
    return gradients.to(scores.dtype).square().sum(list(range(1, samples.dim())))
