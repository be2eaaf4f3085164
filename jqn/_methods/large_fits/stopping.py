"""What the stopping rule of a large fit adds to the usual one."""

from jqn._methods.least_squares.stopping import last_step_share
from jqn._stopping.rule import StoppingRule


class LargeFitRule(StoppingRule):
    @property
    def step_tolerance(self) -> float:
        return last_step_share(self.epsilon)
