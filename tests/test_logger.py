import time

import pytest
from games import leaf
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
    assert logged["quality/score"] == {2: 7, 4: 7} and logged["cost/evaluations"] == {2: 2, 4: 2}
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
