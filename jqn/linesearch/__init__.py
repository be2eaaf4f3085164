"""Line searches: state machines that see only a step, a value and a slope.

Pass one to any method as `line_search=`, drive it alone with `run`, or write your own to the
`LineSearch` protocol.
"""

from jqn.linesearch._armijo import armijo
from jqn.linesearch._fixed import fixed
from jqn.linesearch._hager_zhang import hager_zhang
from jqn.linesearch._lewis_overton import lewis_overton
from jqn.linesearch._more_thuente import more_thuente
from jqn.linesearch._protocol import LineSearch, Proposal
from jqn.linesearch._standalone import SearchResult, run

__all__ = [
    "LineSearch",
    "Proposal",
    "SearchResult",
    "armijo",
    "fixed",
    "hager_zhang",
    "lewis_overton",
    "more_thuente",
    "run",
]
