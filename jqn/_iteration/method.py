"""A method is a choice of parts."""

import dataclasses
from typing import Any

from jqn._backend.control import FAST, REVERSIBLE, Flow
from jqn._base.tree import pytree, static
from jqn._curvature.model import Model
from jqn._forms.form import Form
from jqn._regions.region import Region
from jqn._verdict.smooth import Smooth


@pytree
class Method:
    model: Model
    line_search: Any
    region: Region = dataclasses.field(default_factory=Region)
    verdict: Any = dataclasses.field(default_factory=Smooth)
    form: Form = dataclasses.field(default_factory=Form)
    name: str = static(default="")  # of the module, for saved files
    flow: Flow = static(default=FAST)

    @property
    def reversible(self) -> bool:
        """Whether reverse mode must get through, which a NaN spoils even where it is discarded."""
        return self.flow is REVERSIBLE
