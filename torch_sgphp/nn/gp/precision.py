"""Keep float32 products at their full precision, whatever the program around us has asked for."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Switch off autocast and TF32. With 10 bits, a fit stops far from its optimum."""
    backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
    before = [backend.fp32_precision for backend in backends]
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # It was set backend by backend, and the two ways must not be mixed.
        overall = "highest"
    if overall != "highest":
        torch.set_float32_matmul_precision("highest")
    for backend in backends:
        backend.fp32_precision = "ieee"
    try:
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            yield
    finally:
        if overall != "highest":
            torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(backends, before, strict=True):
            backend.fp32_precision = precision


def require_float64(device: torch.device) -> None:
    if device.type == "mps":
        raise ValueError("MPS has no float64, which the fit needs: use the CPU, or CUDA")


def rounds_products(device: torch.device) -> bool:
    """Whether the device still uses TF32, as an environment variable can force it to."""
    if device.type == "cpu":
        return False
    block = torch.full((1, 64, 64), 1 + 2.0**-14, dtype=torch.float32, device=device)
    return float(torch.bmm(block, block)[0, 0, 0]) < 64 * (1 + 2.0**-14)
