"""`python -m torch_sgphp.runner` is `sgphp`, in the form that `torchrun` starts."""

import sys

from torch_sgphp.runner.cli import main

if __name__ == "__main__":
    sys.exit(main())
