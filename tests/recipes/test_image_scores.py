"""Fréchet distance, precision and recall, the backbone, and the ``sample`` command."""

import json
import shutil
import sys
from contextlib import nullcontext
from unittest import mock

import huggingface_hub
import numpy as np
import pytest
import timm
import torch
import transformers
from games import close
from PIL import Image
from safetensors.torch import save_file
from sklearn.neighbors import NearestNeighbors
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torchmetrics.image.fid import FrechetInceptionDistance
from torchvision.transforms import functional as transforms

from torch_minmax.recipes import ImageData, cifar10
from torch_minmax.recipes.cli import main
from torch_minmax.recipes.config.loading import load
from torch_minmax.recipes.scoring.backbone import Backbone, Unreachable
from torch_minmax.recipes.scoring.metrics import FeatureScores

CPU = torch.device("cpu")


@pytest.mark.parametrize("count", [500, 10])  # 10 makes the covariance singular
def test_the_distance_is_torchmetrics_on_the_same_features(count):
    class Given(nn.Identity):
        num_features = 16

    real = torch.randn(800, 16, dtype=torch.float64) @ torch.randn(16, 16, dtype=torch.float64)
    fake = torch.rand(count, 16, dtype=torch.float64) * 9
    theirs = FrechetInceptionDistance(Given())
    theirs.update(real, real=True)
    theirs.update(fake, real=False)
    assert FeatureScores(real).frechet_distance(fake) == pytest.approx(
        theirs.compute().item(), 1e-6
    )


def test_precision_and_recall_match_scikit_learns_neighbours_and_show_collapse():
    def inside(points, others):
        radii = NearestNeighbors(n_neighbors=3).fit(others).kneighbors()[0][:, -1]
        return (np.linalg.norm(points[:, None] - others, axis=2) <= radii).any(1).mean()

    real, fake = torch.randn(200, 4), 0.7 * torch.randn(200, 4) + 1
    scores = FeatureScores(real)
    expected = inside(fake.numpy(), real.numpy()), inside(real.numpy(), fake.numpy())
    assert tuple(scores.precision_and_recall(fake).values()) == pytest.approx(expected)
    collapsed = scores.precision_and_recall(real[0] + 1e-3 * fake)
    assert collapsed["precision"] == 1 and collapsed["recall"] < 0.01


@pytest.fixture(scope="module")
def tiny_resnet(tmp_path_factory):
    """An untrained timm model in a folder, laid out as on the hub."""
    folder, model = tmp_path_factory.mktemp("backbone"), timm.create_model("test_resnet")
    description = {"architecture": "test_resnet", "pretrained_cfg": {"classifier": "fc"}}
    (folder / "config.json").write_text(json.dumps(description))
    save_file(model.state_dict(), folder / "model.safetensors")
    return folder, model.eval()


def prepared(images, side):
    images = transforms.normalize(images / 255, (0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
    return transforms.resize(images, [side, side], antialias=False)


@torch.no_grad()
def test_backbones_give_their_pooled_features_and_draw_nothing(tiny_resnet, tmp_path):
    images, (folder, resnet) = torch.randint(256, (3, 3, 32, 32), dtype=torch.uint8), tiny_resnet
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "image_size": 28}
    dino = transformers.Dinov2Model(transformers.Dinov2Config(**sizes)).eval()
    dino.save_pretrained(tmp_path)
    state = torch.get_rng_state()
    pooled = resnet.forward_features(prepared(images, 64)).mean((2, 3))
    close(Backbone(str(folder), 64, CPU)(images.split(2)), pooled, 1e-4)
    close(Backbone(str(tmp_path), 64, CPU)([images]), dino(prepared(images, 70))[1], 1e-4)
    assert torch.equal(torch.get_rng_state(), state)


TINY = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
VIT = {**TINY, "image_size": 32, "patch_size": 16}


@torch.no_grad()
def test_a_classifier_gives_its_first_token_and_clip_its_vision_models_features(tmp_path):
    images = torch.randint(256, (3, 3, 32, 32), dtype=torch.uint8)
    vit = transformers.ViTForImageClassification(transformers.ViTConfig(**VIT)).eval()
    clip = transformers.CLIPModel(transformers.CLIPConfig(text_config=TINY, vision_config=VIT))
    pixels = prepared(images, 32)  # the only size that they take
    expected = {vit: vit.vit(pixels)[0][:, 0], clip: clip.eval().vision_model(pixels)[1]}
    for model, features in expected.items():
        model.save_pretrained(folder := tmp_path / type(model).__name__)
        close(Backbone(str(folder), 64, CPU)([images]), features, 1e-4)


def test_models_without_real_image_features_are_refused(tmp_path):
    transformers.BertModel(transformers.BertConfig(**TINY)).save_pretrained(tmp_path / "not images")
    masked = transformers.ViTMAEModel(transformers.ViTMAEConfig(**{**VIT, "patch_size": 4}))
    masked.save_pretrained(tmp_path / "are random")
    transformers.ViTModel(transformers.ViTConfig(**VIT)).save_pretrained(tmp_path / "no weights")
    transformers.ViTConfig(**{**VIT, "num_hidden_layers": 2}).save_pretrained(
        tmp_path / "no weights"
    )
    for folder in tmp_path.iterdir():
        with pytest.raises(ValueError, match=rf"did not load \(.*{folder.name}"):
            Backbone(str(folder), 32, CPU)


def test_a_run_logs_the_distance_and_ends_with_precision_and_recall(
    run, tiny_cifar, tiny_resnet, tmp_path
):
    scored = [f"backbone={tiny_resnet[0]}", "feature_images=8", "steps=2", "measure_every=1"]
    (summary,) = run(*tiny_cifar, *scored)["runs"].values()
    assert summary["end"]["frechet_distance/last"] > summary["end"]["frechet_distance/real"] > 0
    events = EventAccumulator(str(tmp_path / "out" / "OptimisticSOAP")).Reload()
    for which in ("last", "average"):
        values = [event.value for event in events.Scalars(f"frechet_distance/{which}")]
        logs = [event.value for event in events.Scalars(f"log10_frechet_distance/{which}")]
        assert len(values) == 3 and logs == pytest.approx(np.log10(values), abs=1e-5)
        last = events.Scalars(f"by_seconds/frechet_distance/{which}")[-1]
        assert (last.step, last.value) == (int(summary["seconds_in_steps"]), values[-1])
        for name in ("precision", "recall"):
            assert [event.step for event in events.Scalars(f"{name}/{which}")] == [2]


def test_the_floor_uses_as_many_images_as_the_generators_score(
    tiny_cifar, tiny_resnet, monkeypatch
):
    counts = []
    monkeypatch.setattr(FeatureScores, "frechet_distance", lambda _, x: counts.append(len(x)))
    config = load("cifar10", [f"data={tiny_cifar[2]}", "width=1", f"backbone={tiny_resnet[0]}"])
    with torch.no_grad():
        ImageData(config, CPU).score(cifar10.generator(config))
    assert counts == [4, 4]


def test_a_missing_extra_is_named(error, tiny_cifar, tmp_path, monkeypatch):
    transformers.ViTConfig(**VIT).save_pretrained(tmp_path / "vit")
    for name in ("transformers", "sklearn.datasets"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, "torch_minmax.recipes.studies.auc", raising=False)
    assert "torch_minmax[backbones]" in error(*tiny_cifar, f"backbone={tmp_path / 'vit'}")
    assert "torch_minmax[auc]" in error("auc")


def test_without_a_network_a_run_warns_once_and_goes_on(run, tiny_cifar, monkeypatch, tmp_path):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    arguments = ["backbone=timm/resnet18.a1_in1k", "steps=1", "optimizer=GDA,ConsensusOpt"]
    with pytest.warns(UserWarning, match="could not be downloaded") as caught:
        end = run(*tiny_cifar, *arguments)["runs"]["GDA"]["end"]
    assert sum("downloaded" in str(each.message) for each in caught) == 1
    assert end["sliced_wasserstein/last"] > 0 and "frechet_distance/last" not in end


def test_a_backbone_that_is_no_model_is_refused(error, tiny_cifar, tmp_path):
    assert "did not load" in error(*tiny_cifar, f"backbone={tmp_path}")


@pytest.mark.slow
def test_samples_are_seeded_and_are_those_of_the_run(run, tiny_cifar, tmp_path, capsys):
    def sample(out, *options):
        assert main(["sample", str(tmp_path / "out"), "--out", str(tmp_path / out), *options]) == 0
        return np.stack([Image.open(path) for path in sorted((tmp_path / out).iterdir())])

    run(*tiny_cifar, "steps=4", "warmup=0", "optimizer.lr=0.1", "batch_norm=true", "settle=0")
    for which, options in (("last", []), ("average", ["--average"])):
        grid = np.array(Image.open(tmp_path / "out" / "OptimisticSOAP" / f"samples_{which}.png"))
        shown = np.stack([grid[2:34, 2 + 34 * index : 34 + 34 * index] for index in range(3)])
        assert np.abs(sample(which, "--count", "3", *options).astype(int) - shown).max() <= 1
    many = sample("many", "--count", "300")
    assert many.shape == (300, 32, 32, 3) and (many[:3] == sample("again", "--count", "3")).all()
    assert (many[:3] != sample("other", "--count", "3", "--seed", "1")).any()
    assert (many[:3] != sample("mean", "--count", "3", "--average")).any()

    run("dirac", "steps=1", out="dirac")
    run(*tiny_cifar, "steps=1", "optimizer=GDA,HGD", out="two")
    for source, out, count, cause in [
        ("out", "many", "1", "not empty"),
        ("out", "new", "0", "--count is 0"),
        ("many", "new", "1", "holds no run"),
        ("dirac", "new", "1", "draws no images"),
        ("two", "new", "1", "several optimisers"),
    ]:
        command = ["sample", str(tmp_path / source), "--count", count, "--out", str(tmp_path / out)]
        assert main(command) == 2 and cause in capsys.readouterr().err
    assert main(["sample", str(tmp_path / "two" / "HGD"), "--out", str(tmp_path / "new")]) == 0
    assert main(["sample", str(tmp_path / "two"), "--optimizer=HGD", f"--out={tmp_path}/same"]) == 0
    assert len({(tmp_path / x / "000000.png").read_bytes() for x in ("new", "same")}) == 1


@torch.no_grad()
def test_a_backbone_gets_its_own_mean_and_deviation(tiny_resnet, tmp_path):
    images, (folder, resnet) = torch.randint(256, (3, 3, 32, 32), dtype=torch.uint8), tiny_resnet
    own = {"classifier": "fc", "mean": [0.5] * 3, "std": [0.25] * 3}
    folder = shutil.copytree(folder, tmp_path / "timm")
    description = {"architecture": "test_resnet", "pretrained_cfg": own}
    (folder / "config.json").write_text(json.dumps(description))
    pixels = (images / 255 - 0.5) / 0.25
    close(
        Backbone(str(folder), 32, CPU)([images]), resnet.forward_features(pixels).mean((2, 3)), 1e-4
    )

    vit = transformers.ViTModel(transformers.ViTConfig(**VIT)).eval()
    vit.save_pretrained(folder := tmp_path / "vit")
    with pytest.warns(UserWarning, match="gets ImageNet's"):
        Backbone(str(folder), 32, CPU)
    description = {"image_mean": own["mean"], "image_std": 0.25}
    (folder / "preprocessor_config.json").write_text(json.dumps(description))
    close(Backbone(str(folder), 32, CPU)([images]), vit(pixels)[1], 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the weights of")
@pytest.mark.parametrize("first", ["with", "without"])
def test_a_backbone_may_not_come_or_go(first, run, error, tiny_cifar, tiny_resnet):
    arguments = [*tiny_cifar, f"backbone={tiny_resnet[0]}", "feature_images=8", "decay=0"]
    missing = mock.patch.object(Backbone, "__init__", side_effect=Unreachable)
    with missing if first == "without" else nullcontext():
        run(*arguments, "steps=1")
    with missing if first == "with" else nullcontext():
        assert f"scored {first} frechet_distance" in error(*arguments, "steps=2")
