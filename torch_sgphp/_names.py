"""Where the package's own names come from."""

from torch_sgphp.analysis.backtesting import backtest as backtest
from torch_sgphp.analysis.evaluation import evaluate as evaluate
from torch_sgphp.analysis.forecasting import forecast as forecast
from torch_sgphp.analysis.goodness import goodness_of_fit as goodness_of_fit
from torch_sgphp.analysis.simulation import simulate as simulate
from torch_sgphp.data.collation import collate as collate
from torch_sgphp.data.reader import read_events as read_events
from torch_sgphp.data.rounding import deround as deround
from torch_sgphp.data.sequences import EventSequences as EventSequences
from torch_sgphp.inference.fit import fit as fit
from torch_sgphp.inference.selection.excitation import excitation as excitation
from torch_sgphp.inference.selection.select import select as select
from torch_sgphp.nn.gp.prior import GP as GP
from torch_sgphp.nn.loading import load as load
from torch_sgphp.nn.model import SGPHP as SGPHP
