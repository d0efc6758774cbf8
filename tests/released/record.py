"""``PYTHONPATH=tests python tests/released/record.py FOLDER`` saves samples of a release.

The samples of a released version are never rewritten: they stand for what users hold.
"""

import copy
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
from games import EVERY, NO_CONSTRAINTS, Polynomial
from PIL import Image

import torch_minmax as tm
from torch_minmax.recipes.cli import run
from torch_minmax.recipes.config.loading import dump, load
from torch_minmax.recipes.migrations import SOAP

HERE = Path(__file__).parent
_TINY = "steps=2 decay=0 latent=1 width=1 batch_size=2"
RUNS = {
    "dirac": "dirac steps=2 optimizer=SecondOrderPerseus",
    "mixture": f"mixture {_TINY} depth=1 optimizer=Adam",
    "dcgan": f"cifar10 {_TINY} backbone=null",
    "resnet": f"cifar10 {_TINY} model=resnet batch_norm=true spectral_norm=true optimizer=GDA "
    "optimizer.lr=0.01 backbone=null",
}


def begin(name, point, constrained):
    """An optimiser, a function that takes three steps, and one that gives the position."""
    groups, closure, position = Polynomial(2, modulus=1.0, size=2).start(point)
    if constrained and name not in NO_CONSTRAINTS:
        groups[0]["constraint"], groups[1]["constraint"] = tm.Box(-1, 0.25), tm.Ball(0.5)
    opt = EVERY[name](groups)
    return opt, lambda: [opt.step(closure) for _ in range(3)], position


def begin_soap(name):
    """An optimiser over SOAP, a function that takes one half of 90 steps, and the parameters."""
    random = torch.Generator().manual_seed(0)
    shapes = [(2, 3, 2, 2), (3, 3), (2,)]
    slopes = [torch.randn(90, *shape, generator=random, dtype=torch.float64) for shape in shapes]
    params = [torch.zeros_like(x[0], requires_grad=True) for x in slopes]
    base = SOAP if name == "SOAP" else tm.OptimisticSOAP
    opt = tm.GDA(tm.players(params[:1], params[1:]), 0.01, partial(base, betas=(0.5, 0.9)))

    def value(step):
        return sum((x[step] * p).sum() for x, p in zip(slopes, params, strict=True))

    def advance(half):
        for step in range(45 * half, 45 * half + 45):
            opt.step(partial(value, step))

    return opt, advance, params


def soap_sample(name):
    opt, advance, params = begin_soap(name)
    advance(0)
    point = [p.detach() for p in params]
    saved = copy.deepcopy({"point": point, "state_dict": opt.state_dict()})
    advance(1)
    return {**saved, "later": point}


def make_images(folder):
    folder.mkdir()
    for index in range(4):
        Image.new("RGB", (32, 32), (60 * index, 0, 0)).save(folder / f"{index}.png")
    return folder


def _state_dict(name):
    opt, advance, position = begin(name, torch.full((4,), 0.2, dtype=torch.float64), True)
    advance()
    saved = {"point": position(), "state_dict": copy.deepcopy(opt.state_dict())}
    advance()
    return {**saved, "later": position()}


def pickles():
    """Whole objects, as ``torch.save(opt)`` keeps them."""
    found = {"Solution": tm.solve(lambda z: z - 1, torch.zeros(1))}
    for name in EVERY:
        opt, advance, position = begin(name, torch.full((4,), 0.2, dtype=torch.float64), False)
        advance()
        found[name] = copy.deepcopy(opt)
        advance()
        found[name] = found[name], position()
    return {**found, "average": tm.moving_average(torch.nn.Linear(1, 1), 0.5, warmup=False)}


def _save_run(command, target):
    source, *overrides = command.split()
    with tempfile.TemporaryDirectory() as scratch:
        data = [f"data={make_images(Path(scratch, 'images'))}"] if source == "cifar10" else []
        run(load(source, overrides + data), Path(scratch, "out"))
        shutil.copy(next(Path(scratch).glob("out/*/checkpoint.pt")), target.with_suffix(".pt"))
    target.with_suffix(".yaml").write_text(dump(load(source, overrides)))


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    torch.save({name: _state_dict(name) for name in EVERY}, folder / "optimizers.pt")
    torch.save({x: soap_sample(x) for x in ("SOAP", "OptimisticSOAP")}, folder / "soap.pt")
    torch.save(pickles(), folder / "pickles.pt")
    for name, command in RUNS.items():
        _save_run(command, folder / name)
    for name in ("auc", "rates", "thesis"):
        (folder / f"{name}.yaml").write_text(dump(load(name)))
