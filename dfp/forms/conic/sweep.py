"""The next scenario of a sweep over one small linear ratio, when only the ratio's numbers have changed.

There the solve takes a tenth of the time, and presolve takes most of the rest. So the last scenario's homogenised
region is kept, and only the numerator and the denominator are read again. Anything but a plain optimum goes the usual
way.
"""

import math

import numpy as np

from dfp._options import Options
from dfp.analysis.model import RuleSet
from dfp.forms.conic.form import ConicForm
from dfp.forms.conic.presolve.signs import Proof
from dfp.forms.form import Form
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.standard import Kind
from dfp.solvers.kept_rows import KeptRows
from dfp.verify.evaluation import Evaluation, evaluate
from dfp.verify.restorable import Conflict
from dfp.verify.units import Units

_MOST_COLUMNS = 40


class LinearSweep:
    """What the scenarios share. `first` is the form of one that was solved the usual way."""

    def __init__(self, first: ConicForm) -> None:
        self.first = first
        self.rows = KeptRows(first.standard.region.homogenised, first.pool.highs("sweep"))

    @staticmethod
    def fits(form: ConicForm, options: Options) -> bool:
        """Whether the problem and the options are of the plain kind."""
        plain_options = Options(rel_gap=options.rel_gap, abs_gap=options.abs_gap, nonconvex=options.nonconvex)
        return options == plain_options and _is_one_small_linear_ratio(form) and _is_as_typed(form)

    def next_form(self, options: Options) -> "SweepForm | None":
        """The form at the parameters' present values. None if they change more than the ratio, or its sign."""
        first = self.first
        reduction = first.presolved.reduction
        program = first.compilation.compiler.program()
        if not reduction.serves(program):
            return None
        ratio = int(first.standard.den.index[0])
        n = arrays.to_vector(program.ratios.num, ratio)[reduction.columns] * reduction.scales
        d = arrays.to_vector(program.ratios.den, ratio)[reduction.columns] * reduction.scales
        top = float(np.abs(n).max())
        bottom = float(np.abs(d).sum())
        region = first.standard.region
        least_d = d @ np.where(d > 0, region.lower, np.where(d < 0, region.upper, 0.0))
        if not (top > 0 and bottom > 0 and least_d >= 0):
            return None
        gain = float(program.cost[program.ratios.column[ratio]])
        model = first.typed
        units = Units(options, model.sense, model.core_sense, offset=program.cost[0], unit=abs(gain) * top / bottom)
        return SweepForm(self, n * math.copysign(1 / top, gain), d / bottom, units)


class SweepForm(Form):
    """Maximise n @ z / d @ z over the sweep's region."""

    takes_solver = True

    def __init__(self, sweep: LinearSweep, n: Array, d: Array, units: Units) -> None:
        self.sweep = sweep
        self.n = n
        self.d = d
        self.units = units
        self.typed = sweep.first.typed
        self.pool = sweep.first.pool

    @property
    def traits(self) -> list[str]:
        return self.sweep.first.traits

    def restore(self, point: Array) -> Evaluation:
        first = self.sweep.first
        values = first.compilation.compiler.values(first.presolved.reduction.unscale(point + 0.0))
        return evaluate(self.typed, values, near_zero=False)

    def conflict(self) -> Conflict:
        return self.sweep.first.conflict()


def _is_one_small_linear_ratio(form: ConicForm) -> bool:
    region = form.standard.region
    presolved = form.presolved
    if form.kind is not Kind.SINGLE or not region.is_linear or form.has_integers or region.width > _MOST_COLUMNS:
        return False
    ratios = presolved.terms.ratios
    if ratios.num_curvature.any() or ratios.den_curvature.any():
        return False
    return bool(form.side is None and presolved.reduction.live.sum() == 1 and presolved.signs.proof[0] <= Proof.BOUNDS)


def _is_as_typed(form: ConicForm) -> bool:
    """Whether the columns are the user's variables but for their scales, and were compiled once for all values."""
    model = form.typed
    reduction = form.presolved.reduction
    if model.rule_set != RuleSet() or model.outer is not None or model.rewriter.nonzero or model.rewriter.holds_values:
        return False
    moved = reduction.epigraph or reduction.origin is not None or reduction.simplified.eliminated.any()
    return not moved and form.compilation.compiler.is_dpp
