"""AUC maximisation in its min-max form on a LIBSVM file, beside logistic regression."""

import bz2
import gzip
import lzma
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score, roc_curve
from sklearn.model_selection import train_test_split

from torch_minmax import solve
from torch_minmax.problems import auc_game

from ..config.schema import AucConfig
from ..errors import InputError
from ..output import claim, save_figure, save_summary
from ..plots import panels

_MAX_ENTRIES = 5 * 10**8
_OPENERS: dict[str, Any] = {".xz": lzma.open, ".gz": gzip.open, ".bz2": bz2.open}


def run(config: AucConfig, folder: Path) -> dict[str, Any]:
    features, positive = read_libsvm(config.data)
    rarer = min(positive.sum(), (~positive).sum())
    if rarer * min(config.held_out, 1 - config.held_out) < 1:
        raise InputError(
            f"the rarer class has {rarer} row(s) in {config.data}, too few to hold out a share of "
            f"{config.held_out:g} and train on the rest: give more rows, or a held_out nearer 0.5"
        )
    train, test, train_positive, test_positive = train_test_split(
        features, positive, test_size=config.held_out, stratify=positive, random_state=config.seed
    )
    with claim(folder, config):
        game = auc_game(torch.from_numpy(train), torch.from_numpy(train_positive), config.ridge)
        start = tuple(torch.zeros(size, dtype=torch.float64) for size in (train.shape[1] + 2, 1))
        began = time.perf_counter()
        solution = solve(game, start, tol=config.tol)
        seconds = time.perf_counter() - began
        # The same ridge on the mean loss.
        logistic = LogisticRegression(C=1 / (config.ridge * len(train)), max_iter=1000)
        scores = {
            "min_max": test @ solution.point[0][:-2].numpy(),
            "logistic_regression": logistic.fit(train, train_positive).decision_function(test),
        }
        held_out = {name: float(roc_auc_score(test_positive, x)) for name, x in scores.items()}
        figure, (axes,) = panels(1, 1, (5.0, 4.6))
        for name, score in scores.items():
            axes.plot(*roc_curve(test_positive, score)[:2], label=f"{name}: {held_out[name]:.4f}")
        axes.set(xlabel="false positive rate", ylabel="true positive rate", title="Held-out ROC")
        axes.legend()
        save_figure(figure, folder / "roc.png")
        summary = {
            "recipe": config.recipe,
            "status": solution.status,
            "failed": not solution.converged,
            "field_norm": solution.residual,
            "steps": solution.steps,
            "seconds": seconds,
            "held_out_auc": held_out,
        }
        save_summary(summary, folder)
    print(f"{solution.status} with field norm {solution.residual:.2g}; held-out AUC {held_out}")
    return summary


def read_libsvm(source: str | None) -> tuple[Any, Any]:
    """Dense features, and which rows have the larger of the two labels."""
    if source is None or not Path(source).is_file():
        raise InputError(f"there is no data file {source or 'given'}: give --data a LIBSVM file")
    try:
        with _OPENERS.get(Path(source).suffix, open)(source, "rb") as file:
            features, labels = load_svmlight_file(file)
    except (EOFError, OSError, ValueError, lzma.LZMAError) as error:
        raise InputError(
            f"{source} is not a LIBSVM file in plain ASCII ({error}): repair it"
        ) from None
    if len(classes := np.unique(labels)) != 2:
        raise InputError(f"{source} has {len(classes)} classes: give a file with two")
    if not np.isfinite(features.data).all():
        raise InputError(f"{source} holds NaN or infinity: remove those rows")
    if features.shape[0] * features.shape[1] > _MAX_ENTRIES:
        raise InputError(f"{source} is too large to hold densely: give fewer rows or features")
    return features.toarray(), labels == classes[1]
