"""Put a cone of our own in place of each norm or sum of squares under a kept quadratic form."""

import cvxpy as cp

from dfp.rules import atoms
from dfp.rules.spellings.kept_forms import KeptForm
from dfp.rules.tree import Expression, transform, varies


class FormCones:
    """`cones` are the constraints that the replacements need, each with its form."""

    def __init__(self, kept: list[KeptForm]) -> None:
        self._kept = {id(form.image): form for form in kept}
        self._done: dict[int, Expression] = {}
        self.cones: list[tuple[cp.Constraint, KeptForm]] = []

    def expression(self, root: Expression) -> Expression:
        return transform(root, self._change, self._done, varies) if self._kept else root

    def constraint(self, constraint: cp.Constraint) -> cp.Constraint:
        args = [self.expression(arg) for arg in constraint.args]
        return constraint if all(a is b for a, b in zip(args, constraint.args, strict=True)) else constraint.copy(args)

    def _change(self, node: Expression, old: Expression) -> Expression:
        if not old.args or (kept := self._kept.get(id(old.args[0]))) is None:
            return node
        t = cp.Variable()
        if atoms.is_euclidean_norm(node):
            self.cones.append((cp.SOC(t, kept.vector), kept))
        elif isinstance(node, atoms.QuadOverLin) and node.size == 1 and node.args[1].is_affine():
            y = cp.reshape(node.args[1], (), order="F")
            self.cones.append((cp.SOC(y + t, cp.hstack([y - t, 2 * kept.vector])), kept))
        else:
            return node
        return cp.reshape(t, node.shape, order="F") if node.shape else t
