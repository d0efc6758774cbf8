"""Small games, and dense references that share no code with the library."""

from functools import partial

import torch
from torch import nn
from torch.autograd.functional import jacobian
from torch.func import functional_call
from torch.nn.functional import softplus
from torch.nn.utils import parameters_to_vector

import torch_minmax as tm

ADAM = partial(torch.optim.Adam, betas=(0.5, 0.9))
SOAP = partial(tm.OptimisticSOAP, basis_every=2)
STRONG = {"modulus": 1.0, "radius": 1.0}

# Every optimiser, as a function of its groups. A new method adds a row to one of these.
ONE_EVALUATION = {
    "GDA": partial(tm.GDA, lr=0.05),
    "GDA-Adam": partial(tm.GDA, lr=0.05, base=ADAM),
    "HGD": partial(tm.HGD, lr=0.05),
    "ConsensusOpt": partial(tm.ConsensusOpt, lr=0.05, gamma=0.5),
    "ConsensusOpt-RMSprop": partial(tm.ConsensusOpt, lr=0.01, gamma=0.5, base=torch.optim.RMSprop),
    "ConsensusOpt-lazy": partial(tm.ConsensusOpt, lr=0.05, gamma=0.5, base=ADAM, every=2),
    "ConsensusOpt-steered": partial(tm.ConsensusOpt, lr=0.05, ratio=0.5, base=ADAM, every=2),
    "ConsensusOpt-auto": tm.ConsensusOpt.auto,
    "ConsensusOpt-auto-lazy": partial(tm.ConsensusOpt.auto, base=torch.optim.Adam, every=2),
    "HGD-auto": tm.HGD.auto,
    "HGD-OptimisticSOAP": partial(tm.HGD, lr=0.01, base=SOAP),
    "OptimisticGradient-Adam": partial(tm.OptimisticGradient, lr=0.05, base=ADAM),
    "SymplecticGradient": partial(tm.SymplecticGradient, lr=0.05, align=True),
    "CompetitiveGradient": partial(tm.CompetitiveGradient, lr=0.05, subproblem_tol=1e-12),
    "SignedHGD": partial(tm.SignedHGD, lr=0.05),
    "SignedHGD-eigenvalues": partial(tm.SignedHGD, lr=0.05, rule="eigenvalues", max_products=3),
    "Lookahead": lambda groups, **more: tm.Lookahead(tm.GDA(groups, 0.05, ADAM, **more), period=2),
}
CLOSURE_ONLY = {
    "ExtraGradient": partial(tm.ExtraGradient, lr=0.05),
    "ExtraGradient-Adam": partial(tm.ExtraGradient, lr=0.05, base=ADAM),
    "ExtraGradient-OptimisticSOAP": partial(tm.ExtraGradient, lr=0.01, base=SOAP),
    "ExtraGradient-auto": tm.ExtraGradient.auto,
    "ExtraGradient-lazy": partial(tm.ExtraGradient, lr=0.05, base=ADAM, every=4, reach=1),
    "PerseusOverSOAP-auto": tm.SecondOrderPerseus.auto,
    "DualExtrapolation": partial(tm.DualExtrapolation, lr=0.05),
    "MirrorProx": partial(tm.MirrorProx, lr=0.05),
    "SecondOrderPerseus": partial(tm.SecondOrderPerseus, max_step_size=0.5, dense_limit=0),
    "PerseusOverAdam": partial(tm.SecondOrderPerseus, lr=0.05, base=ADAM),
    "PerseusOverSOAP": partial(tm.SecondOrderPerseus, lr=0.01, base=SOAP, max_products=1),
    "Perseus-1": partial(tm.Perseus, order=1),
    "Perseus-2": partial(tm.Perseus, order=2, lipschitz=5.0),
    "Perseus-3": partial(tm.Perseus, order=3, lipschitz=50.0),
    "RestartedPerseus": partial(
        tm.RestartedPerseus, order=2, lipschitz=5.0, restart="average", modulus=50.0, diameter=1.0
    ),
    "HigherOrderMirrorProx": partial(tm.HigherOrderMirrorProx, order=2, lipschitz=5.0),
    "RestartedMirrorProx": partial(tm.RestartedMirrorProx, order=2, lipschitz=1.0, **STRONG),
    "CubicNewton": partial(tm.CubicNewton, gamma=20.0, modulus=100.0),
    "HybridNewton": partial(tm.HybridNewton, order=2, lipschitz=1.0, field_lipschitz=1.0, **STRONG),
    "GradientNormNewton": partial(
        tm.GradientNormNewton, order=2, lipschitz=1.0, tol=1e-3, radius=1.0, field_lipschitz=1.0
    ),
}
EVERY = {**ONE_EVALUATION, **CLOSURE_ONLY}
NO_CONSTRAINTS = [
    name
    for name in EVERY
    if name.startswith(("HGD", "Consensus", "Symplectic", "Competitive", "Signed", "PerseusOver"))
    or name.endswith("Newton")
]


def leaf(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def flat(*members):
    """The players' parameters as one detached vector."""
    groups = [m.parameters() if isinstance(m, nn.Module) else [m] for m in members]
    return torch.cat([p.detach().flatten() for group in groups for p in group])


class TinyGan(nn.Module):
    """A smooth float64 GAN with 21 parameters, on a fixed batch."""

    def __init__(self, zero_sum=False, middle=nn.Identity, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.G = nn.Sequential(nn.Linear(2, 2), middle(), nn.Tanh(), nn.Linear(2, 2)).double()
        self.D = nn.Sequential(nn.Linear(2, 2), nn.Tanh(), nn.Linear(2, 1)).double()
        self.real, self.noise = torch.randn(2, 8, 2, dtype=torch.float64)
        self.zero_sum = zero_sum

    def forward(self, rows=slice(None)):
        fake = self.D(self.G(self.noise[rows]))
        judge = softplus(fake).mean() + softplus(-self.D(self.real[rows])).mean()
        return -judge if self.zero_sum else (softplus(-fake).mean(), judge)

    def groups(self):
        return tm.players(self.G, self.D)

    def at(self, z):
        """The losses at the flat point z."""
        named = dict(self.named_parameters())
        parts = z.split([p.numel() for p in named.values()])
        values = {n: x.view_as(p) for (n, p), x in zip(named.items(), parts, strict=True)}
        return functional_call(self, values, ())

    def field(self, z):
        """ξ at the flat point z, by torch.autograd.functional."""

        def losses(z):
            result = self.at(z)
            return torch.stack([result, -result] if self.zero_sum else result)

        rows, split = jacobian(losses, z, create_graph=True), len(flat(self.G))
        return torch.cat([rows[0, :split], rows[1, split:]])

    def dense(self):
        """The current point, ξ and J."""
        z = parameters_to_vector(self.parameters()).detach()
        return z, self.field(z).detach(), jacobian(self.field, z)


class Polynomial:
    """``μ/2 (‖x‖² − ‖y‖²) + xᵀBy + Σ (|xᵢ|^(p+1) − |yᵢ|^(p+1)) / (p+1)!``, moved to ``solution``.

    Its field is μ-strongly monotone, and its derivative of order p − 1 is 1-Lipschitz for p > 1.
    """

    def __init__(self, order, modulus=0.0, size=3):
        generator = torch.Generator().manual_seed(1)
        self.coupling = torch.randn(size, size, dtype=torch.float64, generator=generator) / 2
        self.solution = torch.randn(2 * size, dtype=torch.float64, generator=generator) / 4
        self.order, self.modulus, self.size = order, modulus, size
        self.divisor = {1: 1, 2: 2, 3: 6}[order]
        self.lipschitz = 1.0 if order > 1 else 1 + modulus + float(self.coupling.norm())

    def value(self, x, y):
        x, y = (torch.cat([x, y]) - self.solution).chunk(2)
        power = (x.abs() ** (self.order + 1) - y.abs() ** (self.order + 1)).sum()
        own = power / (self.divisor * (self.order + 1)) + self.modulus / 2 * (x @ x - y @ y)
        return own + x @ self.coupling @ y

    def field(self, z):
        w = z - self.solution
        x, y = w.chunk(2)
        own = self.modulus * w + w * w.abs() ** (self.order - 1) / self.divisor
        return own + torch.cat([self.coupling @ y, -self.coupling.T @ x])

    def start(self, point, constraint=None):
        """Groups at the joined ``point``, their closure, and a function giving the position."""
        x, y = (part.clone().requires_grad_() for part in point.chunk(2))
        groups = [{**group, "constraint": constraint} for group in tm.players(x, y)]
        return groups, lambda: self.value(x, y), lambda: flat(x, y)


def same(a, b):
    """Whether two nests of containers and tensors are equal bit for bit."""
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    return a.dtype == b.dtype and torch.equal(a, b) if isinstance(a, torch.Tensor) else a == b


def close(actual, expected, tolerance=1e-10):
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance, check_dtype=False)
