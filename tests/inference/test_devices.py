"""Guards on device placement that need neither a GPU nor an emulator."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_sgphp as sg
from tests.support import FEW, fitted, network
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.sums import Sums, accumulate
from torch_sgphp.inference.run import Run
from torch_sgphp.inference.settling import settle_effects

KINDS = [
    {},
    {"inference": "em", "num_types": 3},
    {"batch_shape": (3,), "lag_scale": "log"},
    {"levels": True, "window": None, "period": 50.0},
    {"num_types": 3, "marks": ["m"], "covariates": ["x"]},
]


def with_effects(data):
    data.marks = {"m": (data.times * 1e3) % 1}
    return data.with_covariates({"time": [0, 30], "x": ["dry", "wet"]}).scored_from(1.0)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(function.__name__.split(".")[0])
        return function(*args, **kwargs or {})


class ThroughAten(TorchFunctionMode):
    """A few Python methods ask for the real CUDA runtime even on a fake tensor; go round them.

    A fake tensor has no values, so a stand-in need only keep shapes and devices.
    """

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.Tensor.contiguous:
            return args[0].clone(memory_format=torch.contiguous_format)
        if function is torch.Tensor.copy_:
            return args[0].add_(args[1])
        if function is torch.Tensor.__invert__:
            return args[0].logical_not()
        if function is torch.Tensor.__getitem__:
            tensor, key = args
            if isinstance(key, torch.Tensor):
                return torch.ops.aten.index(tensor, [key])
            shape = torch.empty(tensor.shape, device="meta")[key].shape
            return tensor.new_empty(shape)
        return function(*args, **kwargs or {})


def fitter_for(data, arguments):
    model = sg.SGPHP(**{"window": 100.0, "support": 6.0} | arguments)
    settle_effects(model, data := with_effects(data))
    return Run(model, data, Options()).variational[0]


def to_fake_cuda(tree):
    if isinstance(tree, torch.Tensor):
        return torch.empty(tree.shape, dtype=tree.dtype, device="cuda")
    if not isinstance(tree, tuple):
        return tree
    return getattr(tree, "_make", tuple)(map(to_fake_cuda, tree))


@pytest.mark.parametrize("arguments", KINDS, ids=str)
def test_the_pass_stays_on_cuda_and_never_reads_a_value(arguments):
    """Fake tensors refuse mixed devices, NumPy, and anything that waits for a result."""
    fitter = fitter_for(network(3), arguments)
    piece = fitter.passes.pieces[0].prepare()
    query = fitter.objective.query(fitter.trial)._replace(sample=0)
    with FakeTensorMode(), ThroughAten():
        piece, query = to_fake_cuda(piece), to_fake_cuda(query)
        total = Sums.zeros(query)
        accumulate(fitter.passes.layout, piece, query, total)
    assert all(part.is_cuda and part.dtype == torch.float64 for part in total)


def test_neither_operations_nor_waits_grow_with_the_data():
    counts = []
    for sequences in (3, 60):
        fitter = fitter_for(network(sequences), {"batch_shape": (sequences,)})
        for _ in range(5):
            query = fitter.objective.query(fitter.trial)
            with Recorder() as passing:
                fitter.passes(query)
            with Recorder() as stepping:
                fitter.step()
        counts.append(len(passing.names))
        assert sum(n in ("item", "is_nonzero", "nonzero") for n in stepping.names) <= 12
    assert counts[0] == counts[1]


@pytest.mark.parametrize(
    "arguments",
    [
        *KINDS,
        {"inference": "gibbs", "options": {"chains": 2, "warmup": 10, "draws": 8}},
        {"options": {"minibatch": 1}},
        {"spells": 20.0},
    ],
    ids=str,
)
def test_no_tensor_is_made_on_the_default_device(arguments):
    data, arguments = with_effects(network(3)), {"window": 100.0, "support": 6.0} | FEW | arguments
    options = arguments.pop("options", {})
    model = sg.SGPHP(**arguments)
    with torch.device("meta"), pytest.warns(UserWarning):
        sg.fit(model, data, max_passes=4, tolerance=1e-300, progress=False, **options)
        results = [
            model.log_likelihood(data),
            *model.branching_ratio_interval(),
            *model.baseline.interval([1.0]),
            *model.trigger.mean_field_interval([1.0]),
            *model.draw(2),
        ]
    assert all(result.device.type == "cpu" and result.isfinite().all() for result in results)


def test_autocast_and_tf32_change_nothing_and_are_left_as_they_were():
    data, single = network(3), {"precision": "float32", "max_passes": 6}
    expected = fitted(data, single)[1]
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            assert fitted(data, single)[1] == expected
            assert torch.is_autocast_enabled("cpu")
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_mps_is_refused_in_plain_words(monkeypatch):
    data, model = sg.analysis.CASES[2].simulate(3), sg.SGPHP(100.0, 6.0)
    for call in (sg.select, sg.excitation):
        with pytest.raises(ValueError, match=r"^MPS has no float64"):
            call(data, device="mps", progress=False)
    with pytest.raises(ValueError, match="MPS has no float64"):
        model.to("mps")
    monkeypatch.setattr(sg.SGPHP, "device", torch.device("mps"))  # as within another module
    with pytest.raises(ValueError, match="MPS has no float64"):
        sg.fit(model, data)
