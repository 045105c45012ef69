import itertools

import torch

from torch_sgphp.nn.latent import markov


def test_chains_of_any_length_match_a_plain_loop():
    generator = torch.Generator().manual_seed(0)
    offsets = torch.tensor([0, 1, 5 * markov.SEGMENT + 9, 40, markov.SEGMENT + 1]).cumsum(0)
    likelihood = torch.rand(2, int(offsets[-1]), 3, generator=generator).double() ** 0.02
    transition = torch.eye(3) + 1e-4 * torch.rand(2, 3, 3, generator=generator).double()
    start = torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64)
    expected = []
    for first, last in itertools.pairwise(offsets.tolist()):
        belief = start.expand(2, 1, 3)
        for step in range(first, last):
            expected.append(belief := belief / belief.sum(-1, keepdim=True))
            belief = (belief * likelihood[:, step, None]) @ transition
    found = markov.predict(likelihood, offsets, start, transition)
    torch.testing.assert_close(found, torch.cat(expected, 1))
