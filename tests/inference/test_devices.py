"""Guards on device placement that need no GPU, and a comparison for where there is one."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_sgphp as sg
from tests.support import distance, fitted, network
from torch_sgphp.inference.fitter import Fitter
from torch_sgphp.inference.passes.sums import Sums, accumulate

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
    model.settle_effects(data := with_effects(data))
    return Fitter(model, data)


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
    piece, query = fitter.plan.pieces()[0].prepare(), fitter.objective.query(fitter.trial)
    with FakeTensorMode(), ThroughAten():
        piece, query = to_fake_cuda(piece), to_fake_cuda(query)
        total = Sums.zeros(query, curvature=True)
        accumulate(fitter.plan.layout, piece, query, total)
    assert all(part.is_cuda and part.dtype == torch.float64 for part in total)


def test_neither_operations_nor_waits_grow_with_the_data():
    counts = []
    for sequences in (3, 60):
        fitter = fitter_for(network(sequences), {"batch_shape": (sequences,)})
        (batch,) = fitter.plan.pieces()
        for _ in range(5):
            with Recorder() as passing:
                fitter.observe(batch)
            with Recorder() as stepping:
                fitter.step()
        counts.append(len(passing.names))
        assert sum(n in ("_local_scalar_dense", "nonzero") for n in stepping.names) <= 12
    assert counts[0] == counts[1]


@pytest.mark.parametrize(
    "arguments",
    [
        *KINDS,
        {"inference": "gibbs", "options": {"warmup": 10, "draws": 8}},
        {"options": {"minibatch": 1}},
        {"spells": 20.0},
    ],
    ids=str,
)
def test_no_tensor_is_made_on_the_default_device(arguments):
    data, arguments = with_effects(network(3)), {"window": 100.0, "support": 6.0} | arguments
    options = arguments.pop("options", {})
    model = sg.SGPHP(**arguments)
    with torch.device("meta"), pytest.warns(UserWarning):
        sg.fit(model, data, max_passes=25, tolerance=1e-300, progress=False, **options)
        results = [
            model.log_likelihood(data),
            *model.branching_ratio_interval(),
            *model.baseline.interval([1.0]),
            *model.trigger.mean_field_interval([1.0]),
            *model.draw(2),
        ]
    assert all(result.device.type == "cpu" and result.isfinite().all() for result in results)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("arguments", [*KINDS, {"spells": 20.0}], ids=str)
@pytest.mark.parametrize("place", ["cpu", "cuda"])
def test_cuda_gives_the_cpus_answer(arguments, place):
    data = with_effects(network(3))
    expected = fitted(data, **arguments)[0]
    model = sg.SGPHP(**vars(expected.settings)).to("cuda")
    sg.fit(model, data.to(place), progress=False)
    scores = model.log_likelihood(data.to(place))
    assert scores.is_cuda
    torch.testing.assert_close(scores.cpu(), expected.log_likelihood(data), rtol=0, atol=0.02)
    assert distance(model.cpu(), expected) < 1e-3
