"""Standard problems for ``solve``, from their published definitions.

- Equations: Moré, Garbow and Hillstrom (1981), from 1, 10 and 100 times the standard start.
- Complementarity: Kojima and Shindo (1986), Josephy (1979), Murty (1988), Billups (1995), and the
  Cournot oligopoly of Murphy, Sherali and Soyster (1982).
- Obstacles: those of MCPLIB (Dirkse and Ferris, 1995).
- Traffic: Braess (1968), and grids with the Bureau of Public Roads' link costs.
- Seeded matrix games, linear programs (and Klee and Minty's cube), and robust regressions.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_minmax import Ball, Box, Simplex
from torch_minmax.constraints import Projection

Field = Callable[[Tensor], Tensor]
vector = partial(torch.tensor, dtype=torch.float64)
ones = partial(torch.ones, dtype=torch.float64)


@dataclass(frozen=True)
class Case:
    """``field`` works in the dtype of its argument."""

    name: str
    field: Field
    start: Tensor
    constraint: Projection | None = None
    monotone: bool = True


def seeded_normal(*shape: int, seed: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def _counts(x: Tensor) -> Tensor:
    return torch.arange(1, len(x) + 1).to(x)


def _affine(matrix: Tensor, offset: Tensor) -> Field:
    return lambda z: matrix.to(z) @ z + offset.to(z)


def _skew(matrix: Tensor) -> Tensor:
    rows, columns = matrix.shape
    return torch.cat([pad(matrix, (rows, 0)), pad(-matrix.T, (0, columns))])


def _written(*rows: Callable[..., Tensor]) -> Field:
    return lambda x: torch.stack([row(*x) for row in rows])


def _wood(x: Tensor) -> Tensor:
    a, b, c, d = x
    first, second = b - a**2, d - c**2
    return torch.stack(
        [
            -200 * a * first - (1 - a),
            200 * first + 20.2 * (b - 1) + 19.8 * (d - 1),
            -180 * c * second - (1 - c),
            180 * second + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


def _helix(x: Tensor) -> Tensor:
    turn = (x[1] / x[0]).atan() / (2 * math.pi) + (x[0] < 0) / 2
    return torch.stack([10 * (x[2] - 10 * turn), 10 * (x[:2].norm() - 1), x[2]])


def _watson(x: Tensor) -> Tensor:
    """The gradient of Watson's sum of squares."""
    powers = (torch.arange(1, 30).to(x)[:, None] / 29) ** (_counts(x) - 1)
    slopes = pad(powers[:, :-1], (1, 0)) * (_counts(x) - 1)
    values = powers @ x
    last = x[1] - x[0] ** 2 - 1
    ends = pad(torch.stack([x[0] * (1 - 2 * last), last]), (0, len(x) - 2))
    return (slopes @ x - values**2 - 1) @ (slopes - 2 * values[:, None] * powers) + ends


def _chebyquad(x: Tensor) -> Tensor:
    terms = [torch.ones_like(x), 2 * x - 1]
    while len(terms) <= len(x):
        terms.append(2 * terms[1] * terms[-1] - terms[-2])
    degrees = _counts(x)
    return torch.stack(terms[1:]).mean(1) + torch.where(degrees % 2 == 0, 1 / (degrees**2 - 1), 0)


def _brown(x: Tensor) -> Tensor:
    return torch.cat([x[:-1] + x.sum() - (len(x) + 1), x.prod()[None] - 1])


def boundary_value(x: Tensor) -> Tensor:
    padded, h = pad(x, (1, 1)), 1 / (len(x) + 1)
    return 2 * x - padded[:-2] - padded[2:] + h**2 * (x + h * _counts(x) + 1) ** 3 / 2


def _integral(x: Tensor) -> Tensor:
    t = _counts(x) / (len(x) + 1)
    kernel = torch.minimum(t, t[:, None]) * (1 - torch.maximum(t, t[:, None]))
    return x + kernel @ (x + t + 1) ** 3 / (2 * (len(x) + 1))


def _trigonometric(x: Tensor) -> Tensor:
    return len(x) - x.cos().sum() + _counts(x) * (1 - x.cos()) - x.sin()


def _variably_dimensioned(x: Tensor) -> Tensor:
    total = _counts(x) @ (x - 1)
    return x - 1 + _counts(x) * total * (1 + 2 * total**2)


def _tridiagonal(x: Tensor) -> Tensor:
    padded = pad(x, (1, 1))
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def _banded(x: Tensor) -> Tensor:
    band = torch.ones(len(x), len(x)).to(x).triu(-5).tril(1).fill_diagonal_(0)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def equations() -> Iterator[Case]:
    def grid(size: int) -> Tensor:
        return _counts(ones(size)) / (size + 1)

    rosenbrock = _written(lambda a, b: 1 - a, lambda a, b: 10 * (b - a**2))
    roth = _written(
        lambda a, b: a - 13 + ((5 - b) * b - 2) * b, lambda a, b: a - 29 + ((b + 1) * b - 14) * b
    )
    singular = _written(
        lambda a, b, c, d: a + 10 * b,
        lambda a, b, c, d: 5**0.5 * (c - d),
        lambda a, b, c, d: (b - 2 * c) ** 2,
        lambda a, b, c, d: 10**0.5 * (a - d) ** 2,
    )
    scaled = _written(lambda a, b: 1e4 * a * b - 1, lambda a, b: (-a).exp() + (-b).exp() - 1.0001)
    systems = [
        ("Rosenbrock", rosenbrock, vector([-1.2, 1])),
        ("Freudenstein-Roth", roth, vector([0.5, -2])),
        ("Powell singular", singular, vector([3, -1, 0, 1])),
        ("Powell badly scaled", scaled, vector([0, 1])),
        ("Wood", _wood, vector([-3, -1, -3, -1])),
        ("helical valley", _helix, vector([-1, 0, 0])),
        *(("Watson", _watson, 0 * ones(n)) for n in (6, 9)),
        *(("Chebyquad", _chebyquad, grid(n)) for n in (5, 6, 7, 9)),
        *(("Brown almost linear", _brown, ones(n) / 2) for n in (10, 30, 40)),
        ("boundary value", boundary_value, grid(10) * (grid(10) - 1)),
        ("integral equation", _integral, grid(10) * (grid(10) - 1)),
        ("trigonometric", _trigonometric, ones(10) / 10),
        ("variably dimensioned", _variably_dimensioned, 1 - _counts(ones(10)) / 10),
        ("Broyden tridiagonal", _tridiagonal, -ones(10)),
        ("Broyden banded", _banded, -ones(10)),
    ]
    for (name, field, start), factor in itertools.product(systems, (1, 10, 100)):
        far = factor * start if start.any() or factor == 1 else start + factor
        monotone = field in (boundary_value, _variably_dimensioned)
        yield Case(f"{name} {len(start)} ×{factor}", field, far, None, monotone)


def saturating() -> Iterator[Case]:
    """Monotone fields that are flat or steep far from the solution."""
    mixing, target = seeded_normal(12, 6, seed=0), seeded_normal(6, seed=1)
    turn = _skew(seeded_normal(3, 3, seed=2))
    fields: dict[str, Field] = {
        "tanh": lambda z: (z - target.to(z)).tanh(),
        "atan": lambda z: (z - target.to(z)).atan(),
        "exp": lambda z: (z / 4).exp() - target.to(z).exp(),
        "seventh power": lambda z: z**7 + turn.to(z) @ z - 1,
        "mixed tanh": lambda z: (mixing.to(z) @ (z - target.to(z))).tanh() @ mixing.to(z),
        "turning tanh": lambda z: z.tanh() + turn.to(z) @ (z - 1) / 100,
        "softmax": lambda z: torch.cat([z, z[:1] * 0]).softmax(0)[:-1] - 0.1,
    }
    for (name, field), distance in itertools.product(fields.items(), (3, 100, 1e4)):
        if name != "exp" or distance < 1e3:  # where it overflows
            yield Case(f"{name} from {distance:g}", field, distance * seeded_normal(6, seed=3))


def _kojima(second: float, third: float, offset: float) -> Field:
    return _written(
        lambda a, b, c, d: 3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        lambda a, b, c, d: 2 * a**2 + a + b**2 + second * c + 2 * d - 2,
        lambda a, b, c, d: 3 * a**2 + a * b + 2 * b**2 + 2 * c + third * d - offset,
        lambda a, b, c, d: a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    )


def _cournot(q: Tensor) -> Tensor:
    costs, betas = q.new_tensor([10, 8, 6, 4, 2]), q.new_tensor([1.2, 1.1, 1, 0.9, 0.8])
    price = (5000 / q.sum()) ** (1 / 1.1)
    return costs + (q / 5) ** (1 / betas) - price * (1 - q / (1.1 * q.sum()))


def complementarity() -> Iterator[Case]:
    starts = [0 * ones(4), ones(4), 100 * ones(4), vector([1, 0, 1, 0]), vector([0, 1, 1, 0])]
    for index, start in enumerate(starts):
        yield Case(f"Kojima-Shindo {index}", _kojima(10, 9, 9), start, Box(0), False)
        yield Case(f"Josephy {index}", _kojima(3, 3, 1), start, Box(0), False)
    for level in (0, 3):
        yield Case(
            f"Billups {level}", lambda x: (x - 1) ** 2 - 1.01, level * ones(1), Box(0), False
        )
    for level in (1, 10, 1000):
        yield Case(f"Cournot {level}", _cournot, level * ones(5), Box(0))
    for size in (8, 100):
        murty = (2 * ones(size, size)).triu(1) + ones(size).diag()
        yield Case(f"Murty {size}", _affine(murty, -ones(size)), 0 * ones(size), Box(0))
        yield Case(f"Murty lower {size}", _affine(murty.T, -ones(size)), 0 * ones(size), Box(0))
        yield Case(f"Fathi {size}", _affine(murty.T @ murty, -ones(size)), 0 * ones(size), Box(0))
        # A matrix of half rank, and a solution at which some constraints have no multiplier.
        root, signs = seeded_normal(size, size // 2, seed=size), seeded_normal(size, seed=1)
        matrix, point, slack = root @ root.T, (signs - 0.3).relu(), (-signs - 0.3).relu()
        yield Case(
            f"degenerate {size}", _affine(matrix, slack - matrix @ point), ones(size), Box(0)
        )


def obstacle(side: int, kind: str = "B") -> Case:
    t = _counts(ones(side)) / (side + 1)

    def field(flat: Tensor) -> Tensor:
        u = flat.view(side, side)
        p = pad(u, (1, 1, 1, 1))
        force = (6 * u.exp() if kind == "Bratu" else 1) / (side + 1) ** 2
        return (4 * u - p[2:, 1:-1] - p[:-2, 1:-1] - p[1:-1, 2:] - p[1:-1, :-2] - force).flatten()

    wave, hill = (torch.outer((a * t).sin(), (b * t).sin()) for a, b in ((9.2, 9.3), (3.2, 3.3)))
    bump = 16 * torch.outer(t * (1 - t), t * (1 - t))
    low, high = {
        "A": (hill, hill * 0 + 2000),
        "B": (wave**3, wave**2 + 0.02),
        "C": (bump**3, bump**2 + 0.01),
        "Bratu": (0 * bump, 0 * bump + 0.5),
    }[kind]
    start, box = low.flatten().relu(), Box(low.flatten(), high.flatten())
    return Case(f"obstacle {kind} {side}", field, start, box, kind != "Bratu")


def obstacles() -> Iterator[Case]:
    return itertools.starmap(obstacle, itertools.product((8, 16), ("A", "B", "C", "Bratu")))


def _grid_traffic(side: int, demand: float) -> Case:
    """Trips from the left edge to the far corner, on every path that goes right or down."""
    links: dict[tuple[int, int, bool], int] = {}
    paths, sizes = [], []
    for origin in range(side - 1):
        moves = 2 * (side - 1) - origin
        choices = list(itertools.combinations(range(moves), side - 1))
        sizes.append(len(choices))
        for rights in choices:
            columns = [sum(r < k for r in rights) for k in range(moves)]
            steps = [(origin + k - c, c, k in rights) for k, c in enumerate(columns)]
            paths.append([links.setdefault(step, len(links)) for step in steps])
    uses = vector([[link in path for path in paths] for link in range(len(links))])
    free, capacity = (seeded_normal(2, len(links), seed=side).abs() + 1) * vector([[5], [1000]])

    def field(flow: Tensor) -> Tensor:
        load = uses.to(flow) @ flow / capacity.to(flow)
        return (free.to(flow) * (1 + 0.15 * load**4)) @ uses.to(flow)

    simplices = Simplex(demand * _counts(ones(side - 1)), sizes=sizes)
    return Case(f"grid {side}, demand {demand:g}", field, 0 * ones(len(paths)), simplices)


def traffic() -> Iterator[Case]:
    braess = _affine(vector([[11, 0, 10], [0, 11, 10], [10, 10, 21]]), vector([50, 50, 10]))
    for demand in (2, 6, 10):
        yield Case(f"Braess {demand}", braess, vector([demand, 0, 0]), Simplex(demand))
    yield from itertools.starmap(_grid_traffic, itertools.product((3, 4, 5), (300, 1000, 5000)))


def matrix_game(name: str, payoff: Tensor, entropy: float = 0.0) -> Case:
    linear = _affine(_skew(payoff), 0 * ones(sum(payoff.shape)))
    field = (lambda z: linear(z) + entropy * z.log()) if entropy else linear
    return Case(
        name, field, torch.cat([ones(n) / n for n in payoff.shape]), Simplex(sizes=payoff.shape)
    )


def matrix_games() -> Iterator[Case]:
    for shape in ((5, 5), (30, 30), (20, 100), (100, 100)):
        yield matrix_game(f"Gaussian {shape}", seeded_normal(*shape, seed=0))
    yield matrix_game("signs", seeded_normal(40, 40, seed=1).sign())
    yield matrix_game("low rank", seeded_normal(40, 3, seed=2) @ seeded_normal(3, 40, seed=3))
    yield matrix_game("heavy tails", seeded_normal(30, 30, seed=4) / seeded_normal(30, 30, seed=5))
    yield matrix_game("Hilbert", 1 / (_counts(ones(12)) + _counts(ones(12))[:, None]))
    for entropy, size in itertools.product((0.3, 0.01, 1e-3), (10, 50)):
        yield matrix_game(f"entropy {entropy} {size}", seeded_normal(size, size, seed=6), entropy)


def _program(name: str, cost: Tensor, matrix: Tensor, levels: Tensor) -> Case:
    """The least ``cost · x`` with ``x >= 0`` and ``matrix @ x <= levels``, and its multipliers."""
    offset = torch.cat([cost, levels])
    return Case(name, _affine(_skew(matrix.T), offset), 0 * offset, Box(0))


def linear_programs() -> Iterator[Case]:
    for rows, columns in ((5, 10), (30, 20), (50, 100)):
        matrix = seeded_normal(rows, columns, seed=rows)
        x, y = seeded_normal(columns, seed=1), seeded_normal(rows, seed=2)
        for name, margin in (("random", 0), ("degenerate", 0.5)):
            cost = (-x - margin).relu() - (y - margin).relu() @ matrix
            levels = matrix @ (x - margin).relu() + (-y - margin).relu()
            yield _program(f"{name} {rows}×{columns}", cost, matrix, levels)
    for size in (4, 8):
        k = _counts(ones(size))
        cube = (2 ** (k[:, None] - k + 1)).tril(-1) + ones(size).diag()
        yield _program(f"Klee-Minty {size}", -(2 ** (size - k)), cube, 5**k)


def regressions() -> Iterator[Case]:
    """``min_x max_y yᵀ(A x − b) − softness ‖y‖² / 2``, where ``y``'s set chooses the norm."""
    for rows, columns in ((40, 4), (150, 10)):
        data = seeded_normal(rows, columns, seed=rows) * 3 ** seeded_normal(columns, seed=0)
        target = data.sum(1) + seeded_normal(rows, seed=1) / seeded_normal(rows, seed=2)
        offset, bound = pad(target, (columns, 0)), pad(ones(rows), (columns, 0), value=math.inf)
        start, soft = 0 * offset, bound.isfinite().double().diag()
        lad, huber = (_affine(_skew(data.T) + softness * soft, offset) for softness in (0, 1))
        yield Case(f"least deviations {rows}", lad, start, Box(-bound, bound))
        yield Case(f"Huber {rows}", huber, start, Box(-bound, bound))
        yield Case(f"norm {rows}", lad, start, partial(_ball_after, columns))
        yield Case(f"log cosh {rows}", partial(_log_cosh, data, target), 10 * ones(columns))


def _ball_after(count: int, z: Tensor) -> Tensor:
    return torch.cat([z[:count], Ball()(z[count:])])


def _log_cosh(data: Tensor, target: Tensor, x: Tensor) -> Tensor:
    return (data.to(x) @ x - target.to(x)).tanh() @ data.to(x)


FAMILIES = {
    "equations": equations,
    "flat or steep": saturating,
    "complementarity": complementarity,
    "obstacles": obstacles,
    "traffic": traffic,
    "matrix games": matrix_games,
    "linear programs": linear_programs,
    "robust regression": regressions,
}
