"""The Jacobian's eigenvalues on the Dirac-GAN and on the ring."""

from pathlib import Path
from typing import Any

from torch_minmax.recipes.output import save_figure
from torch_minmax.recipes.plots import panels

from .training import unsaved

# Each is trained for its steps at a constant rate.
_RING = "mixture steps=1500 latent=16 loss=minimax optimizer.base=RMSprop"
GAMES = {
    "Dirac-GAN, at the equilibrium": "dirac optimizer=ConsensusOpt steps=100",
    "Ring, GDA": f"{_RING} optimizer=GDA optimizer.lr=2e-3",
    "Ring, ConsensusOpt": f"{_RING} optimizer.lr=1.5e-3 optimizer.gamma=1 optimizer.every=1",
}


def measure(out: Path) -> dict[str, Any]:
    figure, axes = panels(1, len(GAMES), (3.6, 3.8))
    results = {}
    for panel, (name, arguments) in zip(axes, GAMES.items(), strict=True):
        training = unsaved(arguments)
        for step in range(training.config.steps):
            training.optimizer.step(training.next_closure(step))
        found = training.spectrum(10)
        found.plot(panel)
        panel.set_title(f"{name}\n{panel.get_title()}")
        results[name] = {
            "real parts": found.eigenvalues.real.tolist(),
            "imaginary parts": found.eigenvalues.imag.tolist(),
            **training.optimizer.stats,
        }
    save_figure(figure, out / "spectra.png")
    return results
