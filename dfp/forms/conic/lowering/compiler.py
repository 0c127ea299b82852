"""Compile a model to the ratio program with one `get_problem_data` call, and restore values and duals.

Each numerator, denominator and ratio variable is put in a *probe*: a constraint `concave >= 0` or
`convex <= 0` that is never imposed. CVXPY reduces it to an affine row over its own columns, and that row,
lifted out of the cone program, is the form that dfp needs.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

from dfp._quiet import quietly
from dfp.analysis.cvxpy_state import holding
from dfp.analysis.messages import refusals
from dfp.analysis.model import Model, Quotient, curvature
from dfp.analysis.signs import declared_sign
from dfp.analysis.tree import Expression, flat
from dfp.forms.conic.lowering import cone_data
from dfp.forms.conic.lowering.cancelled import without_cancelled
from dfp.forms.conic.lowering.substitutes import Substitutes
from dfp.forms.conic.lowering.symbolic import Symbolic
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.cones import Cone, Cones
from dfp.program.ratios import CONVEX, RatioProgram, Ratios
from dfp.program.region import Region

_STRUCTURES = ("complex", "imag", "hermitian", "symmetric", "diag", "PSD", "NSD", "sparsity")


def _target() -> Any:
    """A private Clarabel interface that lets integer variables through, for its cones and its layout."""
    target = copy.copy(SOLVER_MAP_CONIC["CLARABEL"])
    target.MIP_CAPABLE = True
    # A custom solver needs a name of its own, but `perspective` looks the name up again, and ignores its case.
    target.name = lambda: "Clarabel"
    return target


class Compiler:
    """With `exposed`, each of the user's variables gets a probe too."""

    # Set by the first compilation.
    _cones: tuple[Cone, ...]
    _rotation: Matrix | None
    _lower: Array
    _upper: Array
    _integer: Array

    def __init__(self, model: Model, exposed: bool, backend: str | None = None, ignore_dpp: bool = False) -> None:
        self._backend = backend
        self.model, self.exposed = model, exposed
        quotients = model.quotients
        parts = [q.numerator for q in quotients] + [q.denominator for q in quotients]
        parts += [q.variable for q in quotients] + [q.root for q in quotients if q.root is not None]
        if exposed:
            for v in model.variables:
                parts += [cp.real(v), cp.imag(v)] if v.is_complex() else [v]
        # A part that ratios share is probed once, so that they get the very same form and can merge.
        wanted, parts = parts, list({id(part): part for part in parts}.values())
        self._sizes = np.array([part.size for part in parts], int)
        starts = dict(zip(map(id, parts), np.cumsum(self._sizes) - self._sizes, strict=True))
        self._entries = np.concatenate([np.zeros(0, int), *(starts[id(p)] + np.arange(p.size) for p in wanted)])
        self._flipped = np.array([curvature(part) == CONVEX for part in parts], bool)
        self._substitutes = swap = Substitutes(model)
        groups = [
            [flat(swap.expression(p)) for p, flip in zip(parts, self._flipped, strict=True) if flip == side]
            for side in (0, 1)
        ]
        self._probes = [_joined(groups[0]) >= 0] if groups[0] else []
        self._probes += [_joined(groups[1]) <= 0] if groups[1] else []
        # A rewrite can cancel a variable, which must still get a value; and CVXPY wants at least one.
        sense = cp.Maximize if model.core_sense > 0 else cp.Minimize
        core, constraints = (
            swap.expression(model.core),
            [*map(swap.constraint, [*model.lifted, *model.implied]), *self._probes],
        )
        constraints += swap.constraints
        with quietly():
            self._twin = cp.Problem(sense(core), constraints)
            present = {id(v) for v in self._twin.variables()}
            missing = [v for v in model.variables if id(v) not in present and v.size] or (
                [] if present else [cp.Variable()]
            )
            if missing:
                self._twin = cp.Problem(sense(core), constraints + [0 * flat(v)[0] == 0 for v in missing])
            self.is_dpp = bool(model.parameters) and not (model.hidden_parameters or ignore_dpp) and self._twin.is_dpp()
        facts = np.array([_facts(quotient) for quotient in quotients], int).reshape(-1, 7)
        self._facts = np.repeat(facts, [q.variable.size for q in quotients] or 0, axis=0).T
        self._target = _target()
        self._program: RatioProgram | None = None

    def program(self) -> RatioProgram:
        """The arrays at the parameters' present values. CVXPY compiles once if the problem is DPP."""
        old = self._program
        moving = [kept for kept in self.model.rewriter.kept if old is not None and kept.matrix.parameters()]
        for kept in moving:
            kept.refresh()
        if old is not None and not self.model.parameters:
            return old
        if old is not None and self.is_dpp:
            for reduction in self._chain.reductions:
                reduction.update_parameters(self._twin)
            matrix, cost = self._refresher.read()
        else:
            matrix, cost = self._compile()
        matrix = cone_data.clean(matrix, self._rows[~self._equal])
        if not (np.isfinite(matrix.data).all() and np.isfinite(cost).all()):
            refusals.require_finite([self.model.objective, *self.model.constraints], allow_infinite=False)
            raise ValueError("The problem's data overflows, or leaves the domain of a function of constants.")
        if old is not None and self.is_dpp and self._has_fixed_region:
            region = replace(old.region, cones=self._with_forms()) if moving else old.region
        else:
            rows, conic = arrays.take(matrix, self._rows), arrays.take(matrix, self._cone_rows)
            rows = without_cancelled(
                rows, self.model, lambda numbers: self.duals(numbers, np.zeros(len(self._cone_rows)))
            )
            if self._rotation is not None:
                conic = arrays.product(self._rotation, conic)
            region = Region(rows, self._equal, conic, self._with_forms(), self._lower, self._upper, self._integer)
        self._forms = arrays.take(matrix, self._probe_rows)
        if self._flipped.any():
            self._forms = arrays.scale_rows(self._forms, self._probe_signs)
        self._program = RatioProgram(region, cost, self._ratios(self._forms))
        return self._program

    def fit_forms(self, values: Mapping[int, Any]) -> RatioProgram:
        """The program with each clipped matrix made to agree with the user's at this point."""
        assert self._program is not None
        with holding(self.model.variables, values):
            for kept in self.model.rewriter.kept:
                kept.refresh(np.asarray(kept.vector.value))
        self._program = replace(self._program, region=replace(self._program.region, cones=self._with_forms()))
        return self._program

    def _with_forms(self) -> Cones:
        if not self._substitutes.cones:
            return Cones(self._cones)
        cones = list(self._cones)
        for (_, kept), place in zip(self._substitutes.cones, self._form_places, strict=True):
            cones[place] = cones[place]._replace(form=kept.form)
        return Cones(cones)

    def _compile(self) -> tuple[Matrix, Array]:
        # Values left by an earlier solve must not steer the reduction, which can trip over them.
        with quietly(), holding(self.model.variables, {}):
            data, self._chain, self._inverse = self._twin.get_problem_data(
                self._target,
                ignore_dpp=not self.is_dpp,
                canon_backend=self._backend,
                solver_opts={"use_quad_obj": False},
            )
        self._lay_out(data)
        matrix, cost = cone_data.read(data, self._inverse[-1]["offset"])
        self._cones, self._rotation = cone_data.rotate(self._cones, arrays.take(matrix, self._cone_rows))
        return matrix, cost

    @cached_property
    def _refresher(self) -> cone_data.Refresher:
        return cone_data.Refresher(self._stuffed, self._height, len(self._lower))

    @cached_property
    def _has_fixed_region(self) -> bool:
        return bool(np.isin(self._refresher.moving_rows, self._probe_rows).all())

    def symbolic(self, cone_map: Matrix | None) -> tuple[Symbolic, Array, Matrix]:
        """The rows in the parameters; which are the linear ones; and what gives `cone_map` of the conic ones."""

        def update() -> None:
            for reduction in self._chain.reductions:
                reduction.update_parameters(self._twin)

        cones = arrays.select(self._cone_rows, self._height)
        for step in (self._rotation, cone_map):
            cones = cones if step is None else sp.csr_array(step @ cones)
        return (
            Symbolic(self._stuffed, self._height, len(self._lower), self._twin.parameters(), update),
            self._rows,
            cones,
        )

    def probe(self, number: int) -> Matrix:
        """What gives one scalar numerator or denominator from the rows. The numerators come first."""
        return arrays.select(self._probe_rows[[number]], self._height, self._probe_signs[number])

    def variable_forms(self) -> Iterator[tuple[cp.Variable, Matrix]]:
        """For each variable the matrix M, complex if need be, with vec(variable) = M @ z. Needs `exposed`."""
        start = self._forms.shape[0] - sum(v.size * (1 + v.is_complex()) for v in self.model.variables)
        for variable in self.model.variables:
            forms = self._forms[start : start + variable.size]
            start += variable.size
            if variable.is_complex():
                forms = forms + 1j * self._forms[start : start + variable.size]
                start += variable.size
            yield variable, forms

    def values(self, point: Array) -> dict[int, Any]:
        """The user's variables at a point, by id."""
        if self._places is not None:
            pairs = zip(self.model.variables, self._places, strict=True)
            return {v.id: point[at : at + v.size].reshape(v.shape, order="F") for v, at in pairs}
        found = self._invert(point, np.zeros(self._height)).primal_vars
        values = {v.id: found[v.id] if v.size else np.zeros(v.shape) for v in self.model.variables}
        # CVXPY gives a diagonal variable a format that it cannot index.
        return {key: sp.csr_array(value) if sp.issparse(value) else value for key, value in values.items()}

    def duals(self, rows: Array, cones: Array) -> dict[int, Any]:
        """Multipliers of the region's rows and cones, by the id of the user's constraint."""
        multipliers = np.zeros(self._height)
        multipliers[self._rows] = rows
        multipliers[self._cone_rows] = cones if self._rotation is None else arrays.combine(cones, self._rotation)
        found = self._invert(np.zeros(len(self._lower)), multipliers).dual_vars
        pairs = zip(self.model.constraints, self.model.lifted, strict=True)
        return {typed.id: found[lifted.id] for typed, lifted in pairs if lifted.id in found}

    def _invert(self, point: Array, multipliers: Array) -> Any:
        raw = SimpleNamespace(status="Solved", x=point[1:], z=multipliers, obj_val=0.0, solve_time=0, iterations=0)
        return self._chain.invert(raw, self._inverse)

    def _lay_out(self, data: dict[str, Any]) -> None:
        """Find the probes' rows, the cones, and the integer columns."""
        stuffed, dims = data["param_prob"], data["dims"]
        self._stuffed, starts, row = stuffed, {}, 0
        for constraint in stuffed.constraints:
            starts[constraint.id], row = row, row + constraint.size
        flipped = np.repeat(self._flipped, self._sizes)
        self._probe_rows, self._probe_signs = np.zeros(len(flipped), int), np.where(flipped, -1.0, 1.0)
        for probe, side in zip(self._probes, (False, True), strict=False):
            self._probe_rows[flipped == side] = starts[probe.id] + np.arange(probe.size)
        self._probe_rows, self._probe_signs = self._probe_rows[self._entries], self._probe_signs[self._entries]
        self._height, linear = len(data["b"]), dims.zero + dims.nonneg
        self._rows = np.flatnonzero(np.bincount(self._probe_rows, minlength=linear)[:linear] == 0)
        self._equal, self._cone_rows = self._rows < dims.zero, np.arange(linear, self._height)
        self._cones = (
            *(Cone("soc", size) for size in dims.soc),
            *(Cone("psd", n * (n + 1) // 2) for n in dims.psd),
            *[Cone("exp", 3)] * dims.exp,
            *(Cone("power", 3, (alpha,)) for alpha in dims.p3d),
            *(Cone("geometric", len(alpha) + 1, tuple(alpha)) for alpha in dims.pnd),
        )
        first_rows = [starts[cone.id] - linear for cone, _ in self._substitutes.cones]
        self._form_places = np.searchsorted(np.cumsum([0, *dims.soc]), first_rows)
        # Where each variable's entries are, if every variable is stored just as it is.
        self._places: list[int] | None = None
        if not any(v.attributes[name] for v in self.model.variables for name in _STRUCTURES):
            renamed = self._chain.compose_var_id_map()
            self._places = [
                1 + stuffed.var_id_to_col[renamed.get(v.id, [v.id])[0]] if v.size else 0 for v in self.model.variables
            ]
        width = len(data["c"]) + 1
        boolean, whole = (1 + np.ravel(stuffed.x.attributes[kind] or []).astype(int) for kind in ("boolean", "integer"))
        self._lower, self._upper, self._integer = (
            np.full(width, -np.inf),
            np.full(width, np.inf),
            np.zeros(width, bool),
        )
        self._lower[0] = self._upper[0] = self._upper[boolean] = 1.0
        self._lower[boolean] = 0.0
        self._integer[boolean] = self._integer[whole] = True

    def _ratios(self, forms: Matrix) -> Ratios:
        top, bottom, negated, num_sign, den_sign, sign, has_root = self._facts
        index = np.arange(len(top))
        count = len(index)
        roots = arrays.span(forms, 3 * count, 3 * count + has_root.sum())
        spread = roots.indptr[np.concatenate([[0], np.cumsum(has_root)])]
        up, down = self.model.pushes.current()
        return Ratios(
            arrays.span(forms, 0, count),
            arrays.span(forms, count, 2 * count),
            arrays.csr(roots.data, roots.indices, spread, forms.shape[1]),
            index,
            forms.indices[forms.indptr[2 * count : 3 * count]],
            up,
            down,
            top,
            bottom,
            negated > 0,
            num_sign,
            den_sign,
            sign,
        )


def _facts(q: Quotient) -> tuple[int, ...]:
    signs = declared_sign(q.numerator), q.den_sign, declared_sign(q.variable)
    return curvature(q.numerator), curvature(q.denominator), q.negated, *signs, q.root is not None


def _joined(vectors: list[Expression]) -> Expression:
    """End to end, in small groups: CVXPY's time for one `hstack` is quadratic in its number of arguments."""
    while len(vectors) > 1:
        vectors = [cp.hstack(vectors[i : i + 32]) for i in range(0, len(vectors), 32)]
    return vectors[0]
