"""Configs as users write them."""

from dataclasses import dataclass
from functools import partial

import pytest
import yaml
from torch import nn

from torch_minmax import OptimisticSOAP
from torch_minmax.methods import METHODS
from torch_minmax.recipes.cli import main
from torch_minmax.recipes.config.loading import dump, load, shipped
from torch_minmax.recipes.training import optimizers

CLEAN = "extends: mixture\n# γ\noptimizer:\n  name: HGD\n  lr: 0.0001\n"
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))


@pytest.mark.parametrize("name", shipped())
def test_shipped_configs_load_and_round_trip(name, tmp_path):
    config = load(name)
    (tmp_path / "saved.yaml").write_text(dump(config))
    assert load(tmp_path / "saved.yaml") == config


def test_list_names_them(capsys):
    assert main(["list"]) == 0
    names = {line.split()[0] for line in capsys.readouterr().out.splitlines()}
    assert {"dirac", "mixture", "cifar10", "images", "rates", "thesis", "auc"} <= names


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16")),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("0.0001", "1e-4").encode(),
        CLEAN.replace("HGD", "hgd").encode(),
    ],
    ids=range(6),
)
def test_untidy_files_equal_clean_ones(content, tmp_path):
    (tmp_path / "mine.yaml").write_bytes(content)
    config = load(tmp_path / "mine.yaml")
    assert config == load("mixture", ["optimizer=HGD", "optimizer.lr=1e-4"])
    assert config.arguments("HGD")["lr"] == 1e-4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("extends: dirac\nstesp: 3", "did you mean 'steps'"),
        ("extends: dirac\nsteps: 3\nsteps: 4", "duplicate key steps"),
        ("extends: dirac\nformat_version: 4", "upgrade"),
        ("extends: dirac\nseed: !!python/object/apply:os.getpid []", "not plain YAML"),
        ("extends: dirac\ndevice: ${oc.env:HOME}", "placeholder"),
        ("extends: dirac\npresets: {HGD: {gamma: 1}}", "gamma is no setting of HGD"),
        ("steps: 3", "exactly one recipe"),
        ("steps: [3", "line 1"),
        ("- a", "key: value"),
        ("a: &a [*a]", "aliases"),
        (BOMB, "alias"),
        ("#" * 100_000, "too large"),
        ("[" * 5000, "nest"),
        ("a: " + "[" * 500 + "]" * 500, "nested too deeply"),
        ("extends: dirac\npresets: {default: {lr: 1}}", "unknown optimiser 'default'"),
        ("extends: dirac\noptimizer: {lr: '${oc.env:HOME}'}", "placeholder"),
    ],
    ids=range(16),
)
def test_bad_files(content, message, error, tmp_path):
    (tmp_path / "mine.yaml").write_text(content)
    assert message in error(tmp_path / "mine.yaml")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("mixtrue", "did you mean 'mixture'"),
        ("missing.yaml", "no config file"),
        ("dirac steps", "key=value"),
        ("dirac steps=many", "steps has the wrong type"),
        ("dirac steps=0", "steps is 0"),
        ("dirac start=3", "wrong type"),
        ("dirac start=[.nan,1]", "start"),
        ("dirac lr=1", "did you mean 'optimizer.lr'"),
        ("dirac optimizer.gama=1", "did you mean 'optimizer.gamma'"),
        ("dirac optimizer=Consensus", "did you mean 'ConsensusOpt'"),
        ("dirac optimizer.lr=-1", "lr is -1"),
        ("dirac optimizer=HGD optimizer.gamma=1", "no setting of HGD"),
        ("dirac device=abacus", "not available"),
        ("mixture loss=hing", "did you mean 'hinge'"),
        ("mixture optimizer.base=RMSprop optimizer.betas=[0,0]", "no setting of ConsensusOpt"),
        ("cifar10 --data nowhere", "does not exist"),
        (f"images --data {__file__}", "is a file"),
        ("images", "add --data"),
        ("images image_size=48", "32, 64, 128"),
        ("dirac average=7", "average is 7"),
        ("auc", "LIBSVM"),
        (f"dirac seed={2**64}", "seed is"),
        ("dirac seed=0,x", "as in seed=0,1,2"),
        ("mixture presets.ConsensusOpt.momentum=0.5", "base that has it: SGD or RMSprop"),
        ("mixture optimizer=MirrorProx", "add optimizer.lr="),
        ("mixture auto=false", "add optimizer.lr="),
        ("mixture optimizer=OptimisticSOAP optimizer.base=Adam", "no setting of OptimisticSOAP"),
        ("cifar10 optimizer.gamma=0", "no setting of OptimisticSOAP"),
        ("mixture optimizer.check_finite=flase", "check_finite is 'flase'"),
        ("mixture optimizer.brake=0", "brake is 0"),
        ("mixture optimizer.lr=fast", "lr"),
        ("mixture device=${oc.env:HOME}", "placeholder"),
        ("dirac seconds=0", "seconds is 0"),
    ],
)
def test_bad_arguments(arguments, message, error):
    assert message in error(*arguments.split())


def test_choices_may_be_in_any_letter_case():
    images = load("cifar10", ["model=DCGAN", "precision=BFloat16"])
    assert (images.model, images.precision) == ("dcgan", "bfloat16")
    assert load("mixture-grid", ["shape=Ring"]).shape == "ring"


def built(*words):
    config = load(words[0], words[1:])
    (name,) = config.presets
    return optimizers.build(name, config.arguments(name), nn.Linear(1, 1), nn.Linear(1, 1))


@pytest.mark.parametrize("name", ["mixture", "mixture-grid", "cifar10", "self-play"])
def test_an_optimiser_among_all_runs_as_it_does_alone(name):
    keys = yaml.safe_load(shipped()[f"{name}-all"].read_text("utf-8")).keys()
    assert keys == {"format_version", "extends", "optimizer"}
    for optimizer, settings in load(f"{name}-all").presets.items():
        assert load(name, [f"optimizer={optimizer}"]).presets == {optimizer: settings}


@pytest.mark.parametrize("name", ["mixture", "mixture-grid", "cifar10"])
def test_all_but_hgd_play_one_game_with_no_schedule(name):
    together = load(f"{name}-all")
    games = [together.for_optimizer(x) for x in together.presets if x != "HGD"]
    assert all(game == games[0] for game in games) and together.for_optimizer("HGD").r1 == 0
    assert games[0].warmup == games[0].decay == 0


@pytest.mark.parametrize(
    ("key", "typed", "held"),
    [("noise_below", "1", 1), ("weight_decay", "1e-2", 0.01), ("betas", "[0,.9]", (0, 0.9))],
)
@pytest.mark.parametrize("place", ["optimizer", "presets.ConsensusOpt"])
def test_an_argument_reaches_the_method_or_its_base(place, key, typed, held):
    assert built("mixture", f"{place}.{key}={typed}").param_groups[0][key] == held


@pytest.mark.parametrize("key", ["brake", "floor", "settle_after", "rebalance"])
def test_null_is_none_also_once_saved(key, tmp_path):
    words = "optimizer=ExtraGradient", f"presets.ExtraGradient.{key}=null"
    assert built("mixture", words[0]).defaults[key] > 0
    (tmp_path / "saved.yaml").write_text(dump(load("mixture", words)))
    assert built("mixture", *words).defaults.get(key) is None
    assert built(tmp_path / "saved.yaml").defaults.get(key) is None


def test_a_number_in_quotes_is_a_number():
    assert load("dirac", ["optimizer.lr='0.25'"]).arguments("GDA") == {"lr": 0.25}


def test_a_switch_that_a_constructor_passes_on_is_taken_too():
    config = load("dirac", ["optimizer=GDA,Adam", "optimizer.clip_norm=2", "optimizer.eps=1"])
    assert config.arguments("GDA") == {"lr": 0.5, "clip_norm": 2}
    assert config.arguments("Adam") == {"lr": 0.03, "betas": [0, 0.99], "eps": 1}


@pytest.mark.parametrize("name", ["HGD", "ConsensusOpt", "ExtraGradient", "SecondOrderPerseus"])
def test_arguments_override_auto(name, tmp_path):
    (tmp_path / "mine.yaml").write_text("recipe: mixture")
    words = f"optimizer={name}", "optimizer.lr=0.25", "optimizer.memory=0.5"
    networks = nn.Linear(1, 1), nn.Linear(1, 1)
    by_hand = METHODS[name].auto(*networks, lr=0.25, base=partial(OptimisticSOAP, memory=0.5))
    assert built(tmp_path / "mine.yaml", *words).defaults == by_hand.defaults


def test_another_base_drops_what_a_preset_gave_the_earlier_one():
    arguments = load("cifar10-wgan-gp-gpu", ["optimizer.base=RMSprop"]).arguments("ExtraGradient")
    assert arguments == {
        "lr": 5e-5,
        "discriminator_lr": 5e-4,
        "base": "RMSprop",
        "settle_after": None,
    }
    assert built("cifar10-wgan-gp-gpu", "optimizer.base=adam").defaults["betas"] == (0.5, 0.9)


def test_a_later_layer_wins_also_over_a_preset():
    assert load("mixture-all").for_optimizer("HGD").loss == "linear"
    assert load("mixture-all", ["loss=hinge"]).for_optimizer("HGD").loss == "hinge"
    assert load("cifar10", ["steps=7"]).for_optimizer("OptimisticSOAP").steps == 7
    words = ["optimizer.lr=1", "presets.HGD.lr=2"]
    assert [load("dirac", x).arguments("HGD")["lr"] for x in (words, words[::-1])] == [2, 1]


@dataclass
class Texts:
    label: str = ""
    note: str | None = "a"


@pytest.mark.parametrize("text", ["007", "1e-4", "no", "a: b", "[1", "x # y", "1:30", "", "null"])
def test_a_text_arrives_as_typed_and_is_saved_so(text, tmp_path):
    config = load("dirac", [f"label={text}", f"note={text}"], Texts)
    assert (config.label, config.note) == (text, None if text == "null" else text)
    (tmp_path / "saved.yaml").write_text(dump(config))
    assert load(tmp_path / "saved.yaml", (), Texts) == config
