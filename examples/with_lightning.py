"""A GAN under Lightning, with manual optimisation as for any GAN there."""

import lightning
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.utils.data import DataLoader

from torch_minmax import ExtraGradient, players


class Gan(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.G = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 2))
        self.D = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))

    def losses(self, real: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        score = self.D(self.G(noise))
        return softplus(-score).mean(), softplus(score).mean() + softplus(-self.D(real)).mean()

    def training_step(self, batch: list[Tensor]) -> None:
        opt = self.optimizers()
        assert not isinstance(opt, list)
        g_loss, d_loss = opt.step(lambda: self.losses(*batch))
        self.log_dict({"g_loss": g_loss, "d_loss": d_loss})

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return ExtraGradient(players(self.G, self.D), lr=1e-3, base=torch.optim.Adam)


if __name__ == "__main__":
    data = torch.utils.data.TensorDataset(torch.randn(1024, 2) + 2, torch.randn(1024, 2))
    lightning.Trainer(max_epochs=5, default_root_dir="runs").fit(Gan(), DataLoader(data, 64))
