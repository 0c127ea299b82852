"""The next scenario of a sweep over one small linear ratio, when only the ratio's numbers have changed.

There the solve takes a tenth of the time, and presolve and the choice of a method take the rest. So the last
scenario's hull is kept, on the rows that have mattered so far, and the Charnes-Cooper program is solved on it
directly. The bound and the point pass the usual checks. Anything but a plain optimum goes the usual way.
"""

import numpy as np
from cvxpy.error import SolverError

from dfp._result import Status
from dfp.analysis.model import RuleSet
from dfp.engine.answer import Answer
from dfp.engine.evaluation import evaluate
from dfp.engine.monitor import Monitor
from dfp.engine.objective_map import ObjectiveMap
from dfp.engine.options import Options
from dfp.engine.session import Session
from dfp.engine.status import PROVED, grade
from dfp.forms.conic.presolve.presolved import Presolved
from dfp.forms.conic.presolve.signs import Proof
from dfp.methods import choice
from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Region
from dfp.program.standard import Kind
from dfp.program.tolerances import DIRECT_SOLVE_TOL, SMALL_VALUE
from dfp.solvers.active_set import ActiveSet
from dfp.solvers.recovery import Attempt, solve_checked
from dfp.verify.solution import Solution

_MOST_COLUMNS = 40


class Resolver:
    """Made by `after`, from a solve that ended `optimal`."""

    def __init__(self, session: Session, presolved: Presolved) -> None:
        self._session, self._compiler, self._reduction = session, session.compiler, presolved.reduction
        self._p, self._ratio = presolved.standard, int(presolved.standard.den.index[0])
        self._hull = homogenised = self._p.region.homogenised
        self._dense, self._active = (
            arrays.dense(homogenised.rows),
            homogenised.equal | (len(homogenised.equal) < 4 * homogenised.width),
        )
        self._attempts = [Attempt(ActiveSet(session.pool.highs("resolve")), 0, False)]
        self._keep_rows()

    @staticmethod
    def after(session: Session, options: Options) -> "Resolver | None":
        """None unless the problem and the options are of the plain kind."""
        if (presolved := session.presolved) is None:
            return None
        p, reduction, model, ratios = presolved.standard, presolved.reduction, session.model, presolved.terms.ratios
        small = p.region.is_linear and not p.region.has_integers and p.region.width <= _MOST_COLUMNS
        one = p.kind is Kind.SINGLE and reduction.live.sum() == 1 and presolved.signs.proof[0] <= Proof.BOUNDS
        affine = not (ratios.num_curvature.any() or ratios.den_curvature.any())
        as_typed = model.rule_set == RuleSet() and model.outer is None and not model.rewriter.nonzero
        moved = reduction.epigraph or reduction.origin is not None or reduction.simplified.eliminated.any()
        compiled_once = session.compiler.is_dpp and not model.rewriter.holds_values
        usual = options == Options(rel_gap=options.rel_gap, abs_gap=options.abs_gap, nonconvex=options.nonconvex)
        fits = small and one and affine and as_typed and not moved and compiled_once and usual
        return Resolver(session, presolved) if fits else None

    def solve(self, monitor: Monitor) -> Answer | None:
        """None if this scenario must go the usual way."""
        program, reduction, region = self._compiler.program(), self._reduction, self._p.region
        if not reduction.serves(program):
            return None
        gain = float(program.cost[program.ratios.column[self._ratio]])
        n, d = (
            arrays.to_vector(forms, self._ratio)[reduction.columns] * reduction.scales
            for forms in (program.ratios.num, program.ratios.den)
        )
        top, bottom = float(np.abs(n).max()), float(np.abs(d).sum())
        if not (top > 0 and bottom > 0 and d @ np.where(d > 0, region.lower, np.where(d < 0, region.upper, 0.0)) >= 0):
            return None
        if (found := self._section(n * (np.sign(gain) / top), d / bottom)) is None:
            return None
        y = found.point[1:]
        if n[0] == 0 and d[0] == 0 and region.is_cone:
            y[0] = 1.0
        # Whether an optimum near infinity, or near a zero denominator, is attained takes more solves.
        if not y[0] > SMALL_VALUE * np.abs(y).max() or (self._p.constraint_den.witness @ y < SMALL_VALUE * y[0]).any():
            return None
        model = self._compiler.model
        units = ObjectiveMap(monitor.options, model.sense, model.core_sense, program.cost[0], abs(gain) * top / bottom)
        seen = evaluate(model, self._compiler.values(reduction.unscale(y / y[0] + 0.0)), near_zero=False)
        bound = units.bound(found.bound)
        if grade(seen, abs(bound - seen.value), units.allowed(seen.value, found.value)) is not Status.OPTIMAL:
            return None
        bound = model.sense * max(model.sense * bound, model.sense * seen.value)
        monitor.algorithm = choice.CHARNES_COOPER
        monitor.record_only(seen.value, bound)
        gap = units.gap(seen.value, bound, found.value)
        return Answer(Status.OPTIMAL, seen.value, bound, gap, PROVED, seen.ratios, seen.values)

    def _section(self, n: Array, d: Array) -> Solution | None:
        """Maximise n @ y where d @ y = 1. Leaving rows out only raises the bound."""
        homogenised, cost, level = self._hull, np.append(0.0, n), np.append(-1.0, d)
        while True:
            rows = arrays.csr(np.append(self._data, level), self._indices, self._indptr, homogenised.width)
            section = Region(
                rows, self._equal, homogenised.conic, (), homogenised.lower, homogenised.upper, homogenised.integer
            )
            try:
                found = solve_checked(self._attempts, section, cost, np.inf, None)
            except SolverError:
                return None
            if not len(found.point):
                return None
            slack = self._dense @ found.point
            broken = np.flatnonzero((slack < -DIRECT_SOLVE_TOL) & ~self._active)
            if not len(broken):
                return found if found.solved else None
            self._active[broken[np.argsort(slack[broken])[:2]]] = True
            self._keep_rows()

    def _keep_rows(self) -> None:
        """The rows in use, and room for a dense last one."""
        rows, width = arrays.take(self._hull.rows, self._active), self._hull.width
        self._data, self._equal = rows.data, np.append(self._hull.equal[self._active], True)
        self._indices = np.append(rows.indices, np.arange(width)).astype(np.int32)
        self._indptr = np.append(rows.indptr, len(self._indices)).astype(np.int32)
