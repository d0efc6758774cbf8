"""The fixed experiments, at small sizes."""

import lzma

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.datasets import dump_svmlight_file


@pytest.mark.slow
def test_thesis(run, tmp_path):
    lists = [
        "couplings=[10]",
        "descent_steps=[15]",
        "consensus_steps=[15]",
        "sweep_couplings=[1,10]",
    ]
    runs = run("thesis", *lists, "sweep_steps=50")["runs"]
    for game in ("softplus", "piecewise"):
        assert runs[f"{game}-c10/HGD"]["distance"] < 1e-5 < 1 < runs[f"{game}-c10/GDA"]["distance"]
        assert (tmp_path / "out" / f"{game}-c10.png").exists()
    assert runs["sweep/c10"]["distance"] < 1e-6 < 1 < runs["sweep/c1"]["distance"]


@pytest.mark.slow
def test_rates_improve_with_the_order(run, tmp_path):
    runs = run("rates", "size=3", "horizon=1", "steps=10")["runs"]
    gaps = [runs[f"cubic-bilinear/Perseus-{order}"]["gap"] for order in (1, 2)]
    assert gaps[1] < gaps[0] / 10 and len(runs) == 12
    assert not any(each["unsolved_subproblems"] for each in runs.values())
    assert (tmp_path / "out" / "rates.png").exists()


def test_auc_reaches_the_best_possible_on_gaussian_classes(run, error, tmp_path):
    generator, path = np.random.default_rng(0), tmp_path / "data.xz"
    labels = generator.choice([-1, 1], 4000, p=[0.7, 0.3])
    with lzma.open(path, "wb") as file:
        dump_svmlight_file(generator.normal(size=(4000, 4)) + labels[:, None] / 2, labels, file)
    summary = run("auc", "--data", path)
    assert summary["field_norm"] <= 1e-8
    for auc in summary["held_out_auc"].values():
        assert auc == pytest.approx(norm.cdf(2 / 2**0.5), abs=0.025)
    path.write_bytes(path.read_bytes()[:100])
    assert "not a LIBSVM file" in error("auc", "--data", path)


def test_auc_refuses_a_class_too_rare_to_hold_out(error, tmp_path):
    (tmp_path / "rare").write_text("".join(f"{int(i < 2)} 1:{i}\n" for i in range(22)))
    assert "rarer class has 2 row" in error("auc", "--data", tmp_path / "rare")
