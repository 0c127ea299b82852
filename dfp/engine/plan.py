"""What dfp makes of a problem short of solving it, and what every route offers."""

from typing import NamedTuple, Protocol

from dfp.analysis.typed import Typed
from dfp.engine.answer import Answer
from dfp.engine.monitor import Monitor
from dfp.engine.options import Options
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.program.ratios import Ratios


class Plan(NamedTuple):
    """For `explain`. The algorithm is empty if it depends on parameters that have no value."""

    model: Typed
    traits: list[str]  # the class, and what else is worth saying
    algorithm: str
    structure: str = ""
    ratios: Ratios | None = None
    presolved: Presolved | None = None


class Route(Protocol):
    """One way from a problem to an answer. Each method gives None for a problem of another kind, or raises DFPError."""

    def solve(self, monitor: Monitor) -> Answer | None: ...

    def plan(self, options: Options, with_values: bool) -> Plan | None: ...
