import dataclasses
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

import torch_sgphp as sg
from tests import known_effects
from tests.support import FEW, distance, fitted
from torch_sgphp.analysis.cases import CASES
from torch_sgphp.inference.passes import loader, stream
from torch_sgphp.inference.passes.loader import Loader
from torch_sgphp.inference.passes.ranks import Ranks

pytestmark = pytest.mark.filterwarnings("ignore")

DATA = CASES[2].simulate(7, seed=0).between(high=40.0)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(loader, "BLOCK", 300)


def batches(dataset=DATA, **settings):
    return DataLoader(dataset, **{"batch_size": 2, "collate_fn": sg.collate} | settings)


class Items(IterableDataset):
    def __init__(self, items, *, shared_out=False):
        self.items, self.shared_out = items, shared_out

    def __iter__(self):
        worker = torch_data.get_worker_info()
        return iter(self.items[worker.id :: worker.num_workers] if self.shared_out else self.items)


class Threads(Ranks):
    def __init__(self, rank, board, barrier):
        self.rank, self.count, self.board, self.barrier = rank, len(board), board, barrier

    def gather(self, message):
        self.board[self.rank] = message
        self.barrier.wait()
        found = list(self.board)
        self.barrier.wait()
        return found


def read_by(ranks, make):
    """The sequences that each rank reads of the loader `make(rank)`, by their positions."""
    shared = [None] * ranks, threading.Barrier(ranks, timeout=60)

    def read(rank):
        blocks = Loader(make(rank), Threads(rank, *shared)).blocks()
        return [position for block in blocks for position in block.positions.tolist()]

    with ThreadPoolExecutor(ranks) as pool:
        return list(pool.map(read, range(ranks)))


def by_twos(sampler):
    return torch_data.BatchSampler(sampler, 2, drop_last=True)


LOADERS = {
    "shuffled": lambda rank: batches(shuffle=True, drop_last=True),
    "padded": lambda rank: batches(sampler=DistributedSampler(DATA, 3, rank)),
    "cut": lambda rank: batches(sampler=DistributedSampler(DATA, 3, rank, drop_last=True)),
    "batch sampler": lambda rank: batches(batch_size=1, batch_sampler=[[6, 0], [1, 2, 3], [5, 4]]),
    "lists as keys": lambda rank: DataLoader(DATA, None, sampler=by_twos(range(7))),
    "iterable": lambda rank: batches(Items(DATA), drop_last=True),
}


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("kind", LOADERS)
def test_each_sequence_is_read_once(kind, ranks):
    shares = read_by(ranks, LOADERS[kind])
    assert sorted(position for share in shares for position in share) == list(range(7))
    assert ranks == 1 or max(map(len, shares)) < 7


def test_an_iterable_may_share_itself_out_but_not_overlap():
    assert read_by(2, lambda rank: batches(Items(DATA[rank::2]))) == [[0, 2, 4, 6], [1, 3, 5]]
    with pytest.raises(ValueError, match="gives 1 of its sequences to several ranks"):
        read_by(2, lambda rank: batches(Items(DATA[3 * rank : 3 * rank + 4])))


def test_workers_must_not_repeat_an_iterable():
    (block, *rest) = Loader(batches(Items(DATA, shared_out=True), num_workers=2), Ranks()).blocks()
    assert sorted(sg.collate([block, *rest]).positions.tolist()) == list(range(7))
    with pytest.raises(ValueError, match="each of the DataLoader's 2 workers gives all"):
        Loader(batches(Items(DATA), num_workers=2), Ranks())


@pytest.mark.parametrize(
    "arguments",
    [{}, {"inference": "em", "levels": True}, {"window": None, "period": 40.0, "spells": 10.0}],
)
def test_a_loader_gives_the_answer_of_the_whole_data(arguments):
    empty = sg.EventSequences.from_arrays([[]], end=3.0)
    items = [empty, *DATA.scored_from(2.0), empty, empty]
    whole, report = fitted(sg.collate(items), {"max_passes": 8}, **FEW | arguments)
    model, streamed = fitted(batches(items, shuffle=True), {"max_passes": 8}, **FEW | arguments)
    assert streamed.objective == pytest.approx(report.objective, abs=1e-6)
    assert distance(model, whole) < 1e-6
    torch.testing.assert_close(model.branching_ratio_interval(), whole.branching_ratio_interval())
    assert model.record["sequences"] == 10 and model.record["events"] == whole.record["events"]


def test_what_the_sample_lacks_is_fitted_too(monkeypatch):
    monkeypatch.setattr(stream, "SAMPLE", 100)
    data, _ = known_effects.simulate(4, covariates={"x": "monotone"}, marks={"m": "magnitude"})
    types = (data.times * 1000).long() % 2
    # The first sequences have only the type that comes last in the whole.
    items = [
        dataclasses.replace(data[i], types=0 * data[i].rows, type_names=("b",)) for i in (0, 1)
    ]
    items.append(dataclasses.replace(data, types=types, type_names=("a", "b"))[2:])
    arguments = FEW | {"support": 4.0, "num_types": 2, "covariates": ["x"], "marks": ["m"]}
    whole, _ = fitted(data := sg.collate(items), {"tolerance": 0.05}, **arguments)
    model, _ = fitted(batches(items, batch_size=1), {"tolerance": 0.05}, **arguments)
    assert model.type_names == ("a", "b")
    torch.testing.assert_close(model.effects["x"].usage, whole.effects["x"].usage)
    torch.testing.assert_close(model.effects["m"].grid, whole.effects["m"].grid)
    gap = (model.log_likelihood(data) - whole.log_likelihood(data)).sum() / data.num_events
    assert abs(gap) < 1e-3


def test_the_automatic_support_is_that_of_the_whole_data():
    streamed, whole = (
        fitted(x, {"max_passes": 6}, support="auto", **FEW)[1] for x in (batches(), DATA)
    )
    assert streamed.support == whole.support


@pytest.mark.parametrize(
    "arguments",
    [{"inference": "gibbs"}, {"batch_shape": (7,)}, {"feedback": True}, {"num_types": 13}],
)
def test_what_needs_all_the_data_says_so(arguments):
    with pytest.raises(ValueError, match="needs all the data at once"):
        fitted(batches(), **arguments)


class Jittered(IterableDataset):
    def __iter__(self):
        yield dataclasses.replace(DATA, times=DATA.times * (1 - torch.rand(()) / 100))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: batches(Items(iter(DATA))), "7 sequences .* and then 0"),
        (lambda: batches(Jittered()), "at other times"),
        (lambda: batches(sampler=[0, 1, 1]), "names item 1 2 times"),
        (lambda: batches(Items([])), "no events"),
        (lambda: DataLoader(DATA), "needs collate_fn"),
        (lambda: batches(collate_fn=list), "got list"),
    ],
)
def test_a_loader_that_cannot_give_the_whole_datas_answer_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted(make())


def test_items_that_a_sampler_leaves_out_are_reported():
    _, report = fitted(batches(sampler=[0, 2]), {"max_passes": 1}, **FEW)
    assert "names 2 of its 7 items" in report.warnings[0]
