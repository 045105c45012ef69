"""Independent models on several ranks, which here are threads."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torch_sgphp as sg
from tests.support import run_of
from torch_sgphp.analysis.cases import CASES
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.ranks import Ranks
from torch_sgphp.inference.run import Run


class Thread(Ranks):
    def __init__(self, rank, board, barrier):
        self.rank, self.count, self.board, self.barrier = rank, len(board), board, barrier

    def gather(self, message):
        self.board[self.rank] = message
        self.barrier.wait()
        found = copy.deepcopy(self.board)
        self.barrier.wait()
        return found

    def broadcast(self, message):
        return self.gather(message)[0]


def on_ranks(count, work):
    board, barrier = [None] * count, threading.Barrier(count, timeout=60)
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, [Thread(rank, board, barrier) for rank in range(count)]))


@pytest.mark.parametrize("later", [1, 3])
def test_a_fit_begun_on_two_ranks_ends_alike_on_fewer_or_more(later):
    data, few = CASES[2].simulate(3), sg.GP(nodes=9)
    model = sg.SGPHP(100.0, 6.0, batch_shape=(3,), baseline=few, trigger=few)
    options, alone = Options(max_passes=5), run_of(model, data, max_passes=5)
    prepared = copy.deepcopy(model)

    def begin(ranks):
        run = Run(copy.deepcopy(prepared), data, options, ranks=ranks)
        run.step()
        run.publish()
        return run.result, run.state_dict()

    def end(ranks):
        return Run(copy.deepcopy(begun), data, options, ranks=ranks, restored=state).finish()

    begun, state = on_ranks(2, begin)[1]
    assert state["rounds"][0][1][:2] in ([1, 3], [2, 3])
    alone.finish()
    for run in on_ranks(later, end):
        assert run.objective == pytest.approx(alone.objective)
        ours, theirs = (m.trigger.interval([0.5, 2.0]) for m in (run.result, model))
        torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=1e-7)
