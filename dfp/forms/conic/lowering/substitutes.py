"""Graph forms of our own, for the atoms that CVXPY would compile at a cost."""

import cvxpy as cp

from dfp.analysis import atoms
from dfp.analysis.model import Model
from dfp.analysis.rewrites.kept_forms import KeptForm
from dfp.analysis.tree import Expression, flat, transform


class Substitutes:
    """Puts a variable in place of each, as DCP allows. `constraints` then hold it up; `cones` are those with a form."""

    def __init__(self, model: Model) -> None:
        rewriter = model.rewriter
        self._needed = bool(rewriter.kept or rewriter.drawdowns or model.parameters)
        self._kept = {id(form.image): form for form in rewriter.kept}
        self._drawdowns = {id(node): steps for node, steps in rewriter.drawdowns}
        self._done: dict[int, Expression] = {}
        self.constraints: list[cp.Constraint] = []
        self.cones: list[tuple[cp.Constraint, KeptForm]] = []

    def expression(self, root: Expression) -> Expression:
        return transform(root, self._change, self._done) if self._needed else root

    def constraint(self, constraint: cp.Constraint) -> cp.Constraint:
        args = [self.expression(arg) for arg in constraint.args]
        return constraint if all(a is b for a, b in zip(args, constraint.args, strict=True)) else constraint.copy(args)

    def _change(self, node: Expression, old: Expression) -> Expression:
        if (steps := self._drawdowns.get(id(old))) is not None:
            # One row for each step, where a running sum and a running maximum take three, and two columns.
            down = cp.Variable(node.shape, nonneg=True)
            self.constraints.append(down[1:] >= down[:-1] - steps)
            return down
        if isinstance(node, cp.sum_largest) and node.args[0].ndim > 1 and node.shape == ():
            return cp.sum_largest(flat(node.args[0]), node.k)  # CVXPY trips over a matrix that has a value
        if not old.args or (kept := self._kept.get(id(old.args[0]))) is None:
            return node
        t = cp.Variable()
        if atoms.is_euclidean_norm(node):
            self.constraints.append(cp.SOC(t, kept.vector))
        elif isinstance(node, atoms.QuadOverLin) and node.size == 1 and node.args[1].is_affine():
            y = cp.reshape(node.args[1], (), order="F")
            self.constraints.append(cp.SOC(y + t, cp.hstack([y - t, 2 * kept.vector])))
        else:
            return node
        self.cones.append((self.constraints[-1], kept))
        return cp.reshape(t, node.shape, order="F") if node.shape else t
