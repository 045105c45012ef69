import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_sgphp as sg
from tests.support import FEW, distance, fitted, network
from torch_sgphp.analysis.cases import CASES
from torch_sgphp.nn import Covariance, Matern32, Matern52

FIXTURES = Path(__file__).parent / "fixtures"
KINDS = {
    "default": {},
    "em": {"inference": "em"},
    "gibbs": {"inference": "gibbs", "options": {"warmup": 5, "draws": 10}},
    "batch": {"batch_shape": (3,)},
    "types": {"num_types": 3},
    "batch of types": {"batch_shape": (3,), "num_types": 3},
    "period": {"window": None, "period": 50.0},
    "constant": {"window": None, "baseline": "constant"},
    "log": {"lag_scale": "log"},
    "levels": {"levels": True, "num_types": 3},
    "spells": {"spells": 25.0, "num_types": 3},
    "auto": {"support": "auto"},
    "matern": {"baseline": sg.GP(covariance=Matern32()), "trigger": sg.GP(covariance=Matern52())},
}


class RationalQuadratic(Covariance):
    def forward(self, distance):
        return (1 + distance**2 / 6) ** -3


@pytest.fixture(scope="module")
def data():
    return network(3)


@pytest.fixture(scope="module", params=KINDS)
def model(request, data):
    arguments = FEW | KINDS[request.param]
    return fitted(data, {"max_passes": 4} | arguments.pop("options", {}), **arguments)[0]


def answers(model, data):
    t, lag = [0.0, 31.0, 100.0], [0.0, 1.3, 5.0]
    return (
        model.baseline(t),
        model.trigger(lag),
        *model.baseline.interval(t),
        *model.trigger.interval(lag),
        *model.branching_ratio_interval(),
        model.log_likelihood(data),
        *model.draw(3, seed=1),
    )


def test_shapes_follow_the_batch_and_the_types(model, data):
    types = (3,) if model.num_types else ()
    assert model.baseline([1.0, 2.0]).shape == (*model.batch_shape, *types, 2)
    assert model.trigger.interval([1.0, 2.0])[0].shape == (*model.batch_shape, *types, *types, 2)
    assert model.branching_ratio().shape == model.batch_shape
    assert model.branching_ratio_interval()[1].shape == model.batch_shape
    assert model.branching_matrix_interval()[0].shape == model.branching_matrix().shape
    assert model.background_probability(data).shape == (data.num_events,)
    assert all(answer.isfinite().all() for answer in answers(model, data))


def test_save_and_load_change_nothing(model, data, tmp_path):
    model.save(tmp_path / "model.pt")
    loaded = sg.load(tmp_path / "model.pt")
    torch.testing.assert_close(answers(loaded, data), answers(model, data), rtol=0, atol=0)
    assert [path.name for path in tmp_path.iterdir()] == ["model.pt"]


def test_state_dict_loads_into_a_new_module_of_another_dtype(model, data):
    fresh = sg.SGPHP(**vars(model.settings)).to(torch.float32)
    fresh.load_state_dict(model.state_dict())
    for single, double in zip(answers(fresh, data), answers(model, data), strict=True):
        assert single.dtype == torch.float32
        torch.testing.assert_close(single.double(), double, rtol=1e-3, atol=1e-4)


def test_the_average_of_a_batch_is_a_model(data, tmp_path):
    batch = fitted(data, batch_shape=(3,))[0]
    batch.average().save(tmp_path / "average.pt")
    average, lag = sg.load(tmp_path / "average.pt"), np.linspace(0, 6, 7)
    torch.testing.assert_close(average.trigger(lag), batch.trigger(lag).mean(0))
    assert average.log_likelihood(data[:2]).shape == (2,)
    low, high = average.branching_ratio_interval()
    assert low < average.branching_ratio() < high
    assert average.trigger.bound.item() == pytest.approx(batch.trigger.bound.mean().item())
    with pytest.raises(ValueError, match="no mean-field band"):
        average.trigger.mean_field_interval(lag)


@pytest.mark.parametrize("other", [{"window": 200.0}, {"support": 3.0}, {"lag_scale": "log"}])
def test_a_state_of_another_geometry_is_refused(other):
    model = sg.SGPHP(**{"window": 100.0, "support": 6.0} | other)
    with pytest.raises(ValueError, match=f"the state has {next(iter(other))}="):
        model.load_state_dict(sg.SGPHP(100.0, 6.0).state_dict())


def test_numpy_values_are_taken_as_plain_ones(data, tmp_path):
    model = fitted(data, window=np.int64(100), inference=np.str_("em"))[0]
    model.save(tmp_path / "model.pt")
    assert sg.load(tmp_path / "model.pt").inference == "em"
    grid = np.linspace(0, 100, 5)
    torch.testing.assert_close(model.baseline(grid[::-1]), model.baseline(grid).flip(0))
    torch.testing.assert_close(model.draw(2, seed=np.int64(1)), model.draw(2, seed=1))
    assert model.log_likelihood(data[:0]).shape == (0,)


def test_a_covariance_of_ones_own_plugs_in_and_is_asked_for_on_load(tmp_path):
    data = CASES[2].simulate(20)
    model = fitted(data, baseline=sg.GP(covariance=RationalQuadratic()))[0]
    assert 0 < distance(model, fitted(data)[0]) < 0.15
    model.save(tmp_path / "own.pt")
    with pytest.raises(ValueError, match=r"covariances=\(RationalQuadratic\(\),\)"):
        sg.load(tmp_path / "own.pt")
    assert distance(sg.load(tmp_path / "own.pt", covariances=(RationalQuadratic(),)), model) == 0


def test_a_model_of_format_version_1_opens_whole():
    model, expected = (
        sg.load(FIXTURES / "model_v1.pt"),
        torch.load(FIXTURES / "model_v1_answers.pt"),
    )
    data = sg.EventSequences.from_arrays([[1.0, 2.0, 40.0]], end=100.0, types=[[0, 1, 1]])
    assert (model.type_names, model.support, model.period) == (("a", "b"), 6.0, 50.0)
    found = answers(model, data)
    torch.testing.assert_close((*found[:6], found[8]), expected)


def test_loading_runs_no_code_from_the_file(tmp_path):
    class Payload:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    torch.save({"format": "torch_sgphp.model", "version": 1, "state": Payload()}, tmp_path / "a.pt")
    with pytest.raises(ValueError, match="not a torch_sgphp model"):
        sg.load(tmp_path / "a.pt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"format": "torch_sgphp.model", "version": 99}, "version 99"),
        ({"format": "torch_sgphp.model", "version": 1}, "damaged"),
        ({"weights": 1}, "not written by model.save"),
    ],
)
def test_other_files_are_refused(content, message, tmp_path):
    torch.save(content, tmp_path / "other.pt")
    with pytest.raises(ValueError, match=message):
        sg.load(tmp_path / "other.pt")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.pt"
    sg.SGPHP(10.0, 1.0).save(path)

    def fail(content, file):
        file.write(b"half")
        raise pickle.PicklingError

    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(pickle.PicklingError):
        sg.SGPHP(20.0, 1.0).save(path)
    assert sg.load(path).window == 10.0
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"support": 0}, "support must be a positive"),
        ({"support": float("nan")}, "support must be a positive"),
        ({"support": "long"}, "support must be a positive"),
        ({"window": -1}, "window must be a positive"),
        ({"window": None}, "give one of"),
        ({"period": 5.0}, "give one of"),
        ({"inference": "mcmc"}, "inference must be one of"),
        ({"num_types": 0}, "num_types must be an integer"),
        ({"batch_shape": 4}, "batch_shape must be"),
        ({"feedback": True, "num_types": 25}, "too much memory"),
        ({"spells": "often"}, "spells must be"),
        ({"spells": True}, "spells must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sg.SGPHP(**{"window": 10.0, "support": 1.0} | arguments)


def test_the_baseline_is_not_read_past_its_window_and_the_trigger_is_zero_past_its_support():
    model = sg.SGPHP(10.0, 1.0)
    with pytest.raises(ValueError, match=r"window \[0, 10\], got 11"):
        model.baseline([5.0, 11.0])
    assert model.trigger([-0.1, 1.1]).tolist() == [0, 0]
    with pytest.raises(ValueError, match="no posterior yet"):
        model.baseline.interval([5.0])
