import io
import time

import pytest
import torch
from games import flat, leaf
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_minmax as tm


def test_a_users_loop_reaches_tensorboard(tmp_path):
    x, y = leaf(3.0), leaf(4.0)
    opt = tm.MirrorProx(tm.players(x, y), lr=0.5)
    with tm.TensorBoardLogger(opt, tmp_path, every=2, solution=[0 * x, 0 * y]) as logger:
        for _ in range(4):
            logger.log(opt.step(lambda: x @ y), score=7)
    events = EventAccumulator(str(tmp_path)).Reload()
    logged = {
        tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]
    }
    shrink = abs(1 + 0.5j - 0.25)  # what one step does to the distance
    assert logged["distance/last"] == pytest.approx({2: 5 * shrink**2, 4: 5 * shrink**4})
    assert logged["convergence/field_norm"] == pytest.approx({2: 5 * shrink, 4: 5 * shrink**3})
    assert logged["quality/score"] == dict.fromkeys([1, 2, 3, 4], 7)
    assert logged["cost/evaluations"] == {2: 2, 4: 2}
    assert {"loss/value", "distance/average", "cost/seconds_per_step"} <= logged.keys()


def test_a_solution_of_the_wrong_shape_is_refused(tmp_path):
    x, y = leaf(3.0), leaf(4.0)
    with pytest.raises(ValueError, match="one tensor for each"):
        tm.TensorBoardLogger(tm.GDA(tm.players(x, y), 1), tmp_path, solution=[x])


def test_a_second_logger_is_read_after_the_first(tmp_path):
    x, y = leaf(3.0), leaf(4.0)
    opt = tm.GDA(tm.players(x, y), 0.1)
    with tm.TensorBoardLogger(opt, tmp_path) as logger:
        logger.log(opt.step(lambda: x @ y), step=1)
    (first,) = tmp_path.iterdir()
    first.rename(tmp_path / f"events.out.tfevents.{int(time.time()) + 1}.elsewhere.1.0")
    with tm.TensorBoardLogger(opt, tmp_path) as logger:
        logger.log(opt.step(lambda: x @ y), step=2)
    assert [e.step for e in EventAccumulator(str(tmp_path)).Reload().Scalars("loss/value")] == [
        1,
        2,
    ]


def written(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {x: {e.step: e.value for e in events.Scalars(x)} for x in events.Tags()["scalars"]}


def test_scores_between_writes_are_kept_and_costs_are_means(tmp_path):
    x, y = leaf(3.0), leaf(4.0)
    opt = tm.ConsensusOpt(tm.players(x, y), lr=0.01, ratio=0.25, every=4)
    with tm.TensorBoardLogger(opt, tmp_path, every=8) as logger:
        for step in range(1, 17):
            logger.log(opt.step(lambda: x @ y), **({"fid": step} if step % 5 == 0 else {}))
    found = written(tmp_path)
    assert found["quality/fid"] == {5: 5, 10: 10, 15: 15}
    assert found["cost/hvps"] == {8: 0.25, 16: 0.25} and len(found["method/gamma_per_ratio"]) == 2


def test_each_players_gradient_is_shown_also_if_it_rests_on_the_steps_that_write(tmp_path):
    x, y = leaf(0.0), leaf(0.0)
    opt = tm.ExtraGradient.auto(x, y)
    with tm.TensorBoardLogger(opt, tmp_path, every=2) as logger:
        logger.log(opt.step(lambda: (3 * x.sum(), None)))
        logger.log(opt.step(lambda: (None, 4 * y.sum())))
    found = written(tmp_path)
    assert [found[f"convergence/field_norm_{i}"] for i in (0, 1)] == [{2: 3}, {2: 4}]
    assert found["method/brake"] == {2: pytest.approx(0.021)}


@pytest.mark.parametrize("kind", [torch.optim.Adam, tm.OptimisticSOAP])
def test_a_baseline_is_read_as_each_player_steps(kind, tmp_path):
    x, y = leaf(0.0), leaf(0.0)
    opt_x, opt_y = kind([x]), kind([y])
    with tm.TensorBoardLogger([opt_x, opt_y], tmp_path, every=2, solution=[0 * x, 0 * y]) as logger:
        for _ in range(2):
            for opt, loss in ((opt_y, 4 * y), (opt_y, 4 * y), (opt_x, 3 * x + 100 * y)):
                opt.zero_grad()
                loss.backward()  # the last also adds to the other player's .grad
                opt.step()
            found = logger.log((x.sum(), y.sum()))
    assert [found[f"convergence/field_norm{end}"] for end in ("_0", "_1", "")] == [3, 4, 5]
    assert found["cost/evaluations"] == 3 and found["distance/last"] == pytest.approx(
        flat(x, y).norm()
    )
    assert not opt_x._optimizer_step_post_hooks
    with tm.TensorBoardLogger(opt_x, tmp_path / "one") as logger:
        assert logger.log(x.sum(), fid=1.0)["quality/fid"] == 1


def test_a_loss_from_between_two_writes_is_charted(tmp_path):
    x, y = leaf(0.0), leaf(0.0)
    opt = tm.GDA(tm.players(x, y), 0.0)
    with tm.TensorBoardLogger(opt, tmp_path, every=2) as logger:
        for step in range(4):
            own = (None, y.sum()) if step % 2 else (x.sum() + step, None, {"size": 7})
            logger.log(opt.step(lambda own=own: own))
    found = written(tmp_path)
    assert (found["loss/player_0"], found["extra/size"]) == ({2: 0, 4: 2}, {2: 7, 4: 7})


def test_the_rate_is_the_one_applied_and_scoring_is_no_part_of_the_cost(tmp_path, monkeypatch):
    x, y, clock = leaf(1.0), leaf(1.0), [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def taking(seconds, result):
        clock[0] += seconds
        return result

    opt = tm.ConsensusOpt.auto(x, y, lr=(1.0, 4.0))
    schedule = torch.optim.lr_scheduler.StepLR(opt, 1, 0.5)
    with tm.TensorBoardLogger(opt, tmp_path) as logger:
        losses = opt.step(lambda: taking(1, x @ y))
        schedule.step()
        found = logger.log(losses, fid=taking(100, 1.0))
    assert found["cost/seconds_per_step"] == 1
    assert [found[f"method/rate_{i}"] for i in (0, 1)] == pytest.approx([0.02, 0.08])


@pytest.mark.parametrize("with_closure", [False, True])
def test_a_baselines_gradient_is_read_before_its_step_overwrites_it(with_closure, tmp_path):
    x = leaf(1.0)
    opt = torch.optim.SGD([x], 0.25, momentum=0.9, nesterov=True, foreach=True)
    with tm.TensorBoardLogger(opt, tmp_path) as logger:
        opt.step(lambda: x.backward()) if with_closure else (x.backward(), opt.step())
        found = logger.log(0.0)
    assert (found["convergence/field_norm_0"], found["method/rate_0"]) == (1, 0.25)


@pytest.mark.parametrize("low", [-1.0, 0.0])
def test_a_batch_of_pictures_is_a_score(low, tmp_path):
    pictures = torch.tensor([low, 1.0]).view(2, 1, 1, 1).expand(2, 1, 4, 4)
    with tm.TensorBoardLogger(tm.GDA(tm.players(leaf(1.0), leaf(1.0)), 0.1), tmp_path) as logger:
        assert logger.log(None, samples=pictures) == {}
        with pytest.raises(ValueError, match=r"'scores' is of shape \(3,\)"):
            logger.log(None, scores=torch.ones(3))
    (event,) = EventAccumulator(str(tmp_path)).Reload().Images("quality/samples")
    picture = Image.open(io.BytesIO(event.encoded_image_string))
    assert [picture.getpixel((x, 0)) for x in (0, 4)] == [(0, 0, 0), (255, 255, 255)]
