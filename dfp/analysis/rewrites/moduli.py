"""A numerator |a|, with a affine, taken to be a itself.

That loses nothing if a's sign is proved, or if its variables can all be turned by one phase without changing anything
else, as a beam can: then a can be made real and positive. Otherwise a real a has two signs, and each is solved.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dfp.analysis import atoms
from dfp.analysis.linear import affine_map
from dfp.analysis.rewrites.homogeneous import without_constant
from dfp.analysis.rewrites.rewriter import Rewriter
from dfp.analysis.tree import Expression, children, flat, nodes, varies
from dfp.analysis.typed import Typed
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix

_MODULI = (cp.abs, atoms.Pnorm, cp.norm1, cp.norm_inf, atoms.QuadOverLin, atoms.QuadForm)


class Moduli:
    """`side` is the sign for the one numerator that has to be solved both ways; `two_sided` says if there is one."""

    def __init__(self, typed: Typed, side: int) -> None:
        self._typed, self._side, self.two_sided = typed, side, False
        self._groups: Array | None = None
        self._free = np.zeros(0, bool)

    def __call__(self, node: Expression, rewriter: Rewriter) -> Expression | None:
        """abs(a) / d -> a / d"""
        if not atoms.is_quotient(node) or (node.args[1].is_concave() and not rewriter.pushed_up):
            return None
        scale, top = without_constant(node.args[0])
        top = top.args[0] if isinstance(top, cp.reshape) and top.size == 1 else top
        if not isinstance(top, cp.abs) or not (a := top.args[0]).is_affine():
            return None
        if a.is_real() and (sign := rewriter.signs.proved(a)):
            a = sign * a
        elif self._turn(a, rewriter):
            rewriter.domain += [cp.imag(a) == 0] if a.is_complex() else []
            rewriter.domain.append((a := cp.real(a) if a.is_complex() else a) >= 0)
        elif a.is_real() and a.size == 1 and not self.two_sided:
            self.two_sided = True
            rewriter.domain.append((a := self._side * a) >= 0)
        else:
            return None
        return (atoms.NonnegWrap(a) if scale is None else cp.multiply(scale, atoms.NonnegWrap(a))) / node.args[1]

    def _turn(self, a: Expression, rewriter: Rewriter) -> bool:
        """Spend the free phase of each entry's group of variables, if each has one."""
        if self._groups is None:
            self._groups, self._free, baked = _phase_groups(self._typed)
            rewriter.uses_parameters |= baked
        forms = _entries(a, self._typed.variables)[0]
        if not arrays.lengths(forms).all():
            return False
        groups = self._groups[forms.indices[forms.indptr[:-1]]]
        if not self._free[groups].all() or len(np.unique(groups)) < len(groups):
            return False
        self._free[groups] = False
        return True


def _phase_groups(typed: Typed) -> tuple[Array, Array, bool]:
    """A group for each variable entry; which groups can turn and change nothing; and if parameters had a say."""
    under_modulus: list[Expression] = []
    elsewhere: list[Expression] = []
    for root in [
        typed.objective.expr,
        *(arg for c in typed.constraints for arg in ([c.expr] if hasattr(c, "_expr") else c.args)),
    ]:
        if root.is_affine():
            is_zero = any(isinstance(c, atoms.Equality) and c.expr is root for c in typed.constraints)
            (under_modulus if is_zero else elsewhere).append(root)
        for node in nodes([root], lambda node: not node.is_affine()):
            for i, arg in enumerate(children(node) if not node.is_affine() else ()):
                if varies(arg) and arg.is_affine():
                    even = i == 0 and (isinstance(node, _MODULI) or atoms.exponent(node) == 2)
                    # A quadratic form ties its entries together, as a sum of them would.
                    tied = [flat(arg) @ np.random.default_rng(0).uniform(1, 2, arg.size)] * isinstance(
                        node, atoms.QuadForm
                    )
                    (under_modulus if even else elsewhere).extend([arg, *tied])
    width = 1 + sum(v.size for v in typed.variables)
    found = [_entries(part, typed.variables) for part in under_modulus]
    forms = arrays.stack([arrays.empty(width), *(forms for forms, _ in found)], width)
    groups = arrays.linked(arrays.row_of_entry(forms), forms.indices, forms.shape[0], width)[1]
    pinned = arrays.used_columns(
        width,
        *(arrays.take(forms, stiff) for forms, stiff in found),
        *(_entries(e, typed.variables)[0] for e in elsewhere),
    )
    plain = [
        not any(x is not None and x is not False for name, x in v.attributes.items() if name != "complex")
        for v in typed.variables
    ]
    pinned[1:] |= ~np.repeat(plain, [v.size for v in typed.variables])
    baked = any(part.parameters() for part in (*under_modulus, *elsewhere))
    return groups, np.bincount(groups, pinned, groups.max() + 1) == 0, baked


def _entries(affine: Expression, variables: list[cp.Variable]) -> tuple[Matrix, Array]:
    """Which variable entries each row uses, from column 1 on; and which rows do not simply turn with their phase."""
    matrix = sp.csc_array(affine_map(affine, variables))
    stiff, parts, start = abs(matrix[:, [-1]]).toarray().ravel() > 0, [sp.csc_array((affine.size, 1))], 0
    for v in variables:
        part, start = matrix[:, start : start + v.size], start + v.size
        if v.is_complex():
            other, start = matrix[:, start : start + v.size], start + v.size
            stiff |= abs(other - 1j * part).sum(axis=1) > 0
            part = abs(part) + abs(other)
        elif affine.is_complex():
            stiff |= abs(part).sum(axis=1) > 0
        parts.append(abs(part))
    mixed = any(v.is_complex() for v in variables) and not affine.is_complex()
    return arrays.without_zeros(sp.csr_array(sp.hstack(parts))), stiff | mixed
