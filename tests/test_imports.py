"""What only a fresh interpreter can show. They are slow to start, so one serves for all."""

import os
import subprocess
import sys

SCRIPT = """
import sys

def lacks(*names):
    assert not sys.modules.keys() & names, sys.modules.keys() & names

import torch_sgphp as sg
lacks("lightning", "pandas", "matplotlib")
sg.deround(sg.EventSequences.from_arrays([1, 2], end=3))
sg.EventSequences.from_arrays([1], marks={"m": [2]}, end=3)
lacks("pandas")
import torch_sgphp.analysis
lacks("matplotlib")
from torch_sgphp import baselines
lacks("lightning")
data = sg.EventSequences.from_arrays([1.0, 2.0, 4.0], end=5.0)
baselines.NeuralHawkes(max_epochs=1).fit(data, data)
"""


def test_slow_imports_wait_until_needed_and_a_network_trains_without_a_trace(tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert not list(tmp_path.iterdir())
