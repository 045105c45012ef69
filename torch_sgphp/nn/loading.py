"""Open a saved model."""

import os
from pathlib import Path

from torch_sgphp.nn import storage
from torch_sgphp.nn.gp.covariances import Covariance
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.settings import Settings

IN_A_RUN, CHECKPOINT = "model.pt", "checkpoint.ckpt"


def load(path: str | os.PathLike[str], *, covariances: tuple[Covariance, ...] = ()) -> SGPHP:
    """Read a saved model onto the CPU. No code from the file is run.

    Args:
        path: a file from `model.save`, or the run folder of `sgphp fit`.
        covariances: an instance of each covariance of your own that the model uses.
    """
    if (path := Path(path).expanduser()).is_dir():
        folder, path = path, path / IN_A_RUN
        if not path.exists():
            hint = f"finish it with sgphp fit --resume --out {folder}"
            hint = hint if (folder / CHECKPOINT).exists() else "give the folder of an sgphp fit"
            raise ValueError(f"{folder} holds no {IN_A_RUN}; {hint}")
    stored = storage.read(path)
    try:
        model = SGPHP(**vars(Settings.from_plain(stored["settings"], covariances)))
        model.to(stored["state"]["baseline.values"].dtype).load_state_dict(stored["state"])
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path} is a damaged model file: {error}") from error
    return model
