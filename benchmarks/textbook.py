"""The DCGAN of the tutorials on CIFAR-10: batch norm in both networks, and no gradient penalty."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.functional import softplus
from torch.utils._pytree import tree_leaves
from torchvision.io import write_png

from torch_minmax import OptimisticSOAP, moving_average
from torch_minmax.recipes.gans.image_gan import ImageGan
from torch_minmax.recipes.gans.run import make_task

from .timing import Action, interleaved, ratios
from .training import configured

Make = Callable[..., torch.optim.Optimizer]
# With the steps that take equal time. The tutorials' own Adam, at 2e-4, is further behind.
CONTENDERS: dict[str, tuple[Make, int]] = {
    "Adam": (partial(torch.optim.Adam, lr=1e-3, betas=(0.0, 0.99), fused=True), 2300),
    "OptimisticSOAP": (OptimisticSOAP, 2000),
}
SEEDS = (2, 3)  # none of these took part in tuning
LATENT, BATCH = 100, 32


def networks() -> tuple[nn.Module, nn.Module]:
    G: list[nn.Module] = [nn.Unflatten(1, (LATENT, 1, 1))]
    G.append(nn.ConvTranspose2d(LATENT, 128, 4, bias=False))
    for wide, narrow in pairwise([128, 64, 32, 3]):
        G += [nn.BatchNorm2d(wide), nn.ReLU()]
        G.append(nn.ConvTranspose2d(wide, narrow, 4, 2, 1, bias=False))
    D: list[nn.Module] = []
    for narrow, wide in pairwise([3, 32, 64, 128]):
        D.append(nn.Conv2d(narrow, wide, 4, 2, 1, bias=False))
        D += [*([nn.BatchNorm2d(wide)] if narrow > 3 else []), nn.LeakyReLU(0.2)]
    D.append(nn.Conv2d(128, 1, 4, bias=False))
    for layer in G + D:
        if isinstance(weight := getattr(layer, "weight", None), nn.Parameter):
            nn.init.normal_(weight, float(isinstance(layer, nn.BatchNorm2d)), 0.02)
    pair = nn.Sequential(*G, nn.Tanh()), nn.Sequential(*D)
    return tuple(x.to(memory_format=torch.channels_last) for x in pair)  # type: ignore[call-overload,return-value]


def start(make: Make, real: Callable[[int], torch.Tensor]) -> tuple[nn.Module, Action]:
    """The generator, and one iteration. As in the tutorials, both steps use the same fakes."""
    G, D = networks()
    opt_g, opt_d = make(G.parameters()), make(D.parameters())

    def iterate() -> None:
        fake = G(torch.randn(BATCH, LATENT))
        data = real(BATCH).contiguous(memory_format=torch.channels_last)
        opt_d.zero_grad()
        (softplus(D(fake.detach())).mean() + softplus(-D(data)).mean()).backward()
        opt_d.step()
        opt_g.zero_grad()
        softplus(-D(fake)).mean().backward(inputs=list(G.parameters()))
        opt_g.step()

    return G, iterate


def train(name: str, seed: int, task: ImageGan, out: Path) -> dict[str, float]:
    """Fréchet distances, after a run at a constant rate."""
    torch.manual_seed(seed)
    make, steps = CONTENDERS[name]
    G, iterate = start(make, task.real)
    average, found = moving_average(G, 0.99), {}
    for _ in range(steps):
        iterate()
        average.update_parameters(G)
    for which, module in {"last": G, "average": average.module}.items():
        task.prepare(module)
        with torch.no_grad():
            found[which] = task.measure(module.eval())["frechet_distance"]
            write_png(task.picture(module), str(out / f"{name} {seed} {which}.png"))
    return found


def step_cost() -> dict[str, Any]:
    """The time is that of a whole training step."""
    images = 2 * torch.rand(BATCH, 3, 32, 32) - 1
    steps = {name: start(make, lambda _: images)[1] for name, (make, _) in CONTENDERS.items()}
    turns = interleaved(steps, 12, calls=10)
    return {
        "quartiles of our time, in Adam's": ratios(turns, "OptimisticSOAP", "Adam"),
        "state, in N": {name: state_size(make) for name, (make, _) in CONTENDERS.items()},
    }


def state_size(make: Make) -> float:
    """The optimiser's state, as a multiple of the parameters."""
    params = [p for network in networks() for p in network.parameters()]
    for p in params:
        p.grad = torch.randn_like(p)
    (optimizer := make(params)).step()
    held = [x for x in tree_leaves(list(optimizer.state.values())) if isinstance(x, torch.Tensor)]
    return sum(x.nbytes for x in held) / sum(p.nbytes for p in params)


def measure(out: Path, data: str | None) -> dict[str, Any]:
    out.mkdir(exist_ok=True)
    task = make_task(configured(f"cifar10 latent={LATENT}", data), torch.device("cpu"))
    assert isinstance(task, ImageGan)
    return {name: {f"seed {x}": train(name, x, task, out) for x in SEEDS} for name in CONTENDERS}
