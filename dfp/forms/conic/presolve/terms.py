"""The objective's ratios as terms gain * ratio + shift: the addends of a sum, or the entries of a minimum."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dfp.forms.conic.presolve.reduction import Reduction
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.ratios import RatioProgram, Ratios
from dfp.program.tolerances import ACCUMULATED_ROUNDING


@dataclass(frozen=True, eq=False)
class Terms:
    """One entry for each term."""

    ratios: Ratios  # over the program's columns
    gain: Array
    shift: Array
    push: Array  # +1, -1, or 0 for both ways
    free: Array  # whether nothing but the objective's sum involves the ratio

    def take(self, which: Array) -> "Terms":
        """Those picked by a mask or by indices."""
        return Terms(
            ratios=self.ratios.take(which),
            gain=self.gain[which],
            shift=self.shift[which],
            push=self.push[which],
            free=self.free[which],
        )


def terms_of_sum(program: RatioProgram, reduction: Reduction) -> Terms:
    """One term for each live ratio, but one for all that share a denominator and stand only in the objective."""
    ratios = program.ratios.take(reduction.live)
    gain = program.cost[ratios.column]
    free = (~reduction.in_rows & reduction.unrestricted(program.ratios))[reduction.live]
    push = np.where(free, np.sign(gain), ratios.push).astype(int)
    terms = Terms(ratios=ratios, gain=gain, shift=np.zeros(len(gain)), push=push, free=free)
    if len(gain) < 2:
        return terms
    merged = _merge(terms, free)
    is_square = arrays.lengths(ratios.root) > 0
    if len(merged.gain) == 1 or not is_square.any():
        return merged
    # A square over a denominator is convex by itself, which merging would hide.
    return _merge(terms, free & ~is_square)


def _merge(terms: Terms, allowed: Array) -> Terms:
    """Add up the allowed ratios whose denominators are multiples of one another, if their curvatures agree."""
    ratios = terms.ratios
    count = len(ratios)
    own = np.arange(count)
    leader, factor = _proportional_rows(ratios.den, allowed)
    curvature = np.sign(terms.gain * factor).astype(int) * ratios.num_curvature
    has_convex = np.bincount(leader, curvature > 0, count) > 0
    has_concave = np.bincount(leader, curvature < 0, count) > 0
    leader = np.where((has_convex & has_concave)[leader], own, leader)
    leads_others = np.bincount(leader, minlength=count) > 1
    if not leads_others.any():
        return terms

    # Keep the leader's own gain, so that a sum of costs is still pushed down.
    in_group = leads_others[leader]
    leader_gain = np.where(in_group, terms.gain[leader], 1.0)
    weights = np.where(in_group, terms.gain * factor / leader_gain, 1.0)
    num = sp.csr_array(sp.csr_array((weights, (leader, own)), shape=(count, count)) @ ratios.num)
    num.sort_indices()
    group_curvature = (has_convex.astype(int) - has_concave) * terms.push
    subtracts = np.bincount(leader, weights < 0, count) > 0
    merged = replace(
        ratios,
        num=num,
        root=arrays.without_zeros(arrays.scale_rows(ratios.root, ~leads_others)),
        num_curvature=np.where(leads_others, group_curvature, ratios.num_curvature),
        num_sign=ratios.num_sign * ~leads_others,
        negated=ratios.negated | subtracts,
    )
    return replace(terms, ratios=merged).take(leader == own)


def _proportional_rows(forms: Matrix, allowed: Array) -> tuple[Array, Array]:
    """For each row, the first allowed one that is a multiple of it, which may be itself; and that multiple."""
    leader = np.arange(forms.shape[0])
    factor = np.ones(forms.shape[0])
    first_with_shape: dict[tuple[bytes, bytes], int] = {}
    for i in np.flatnonzero(allowed & (arrays.lengths(forms) > 0)):
        entries = slice(forms.indptr[i], forms.indptr[i + 1])
        values = forms.data[entries]
        rough_shape = (values / values[0]).astype(np.float32)
        first = first_with_shape.setdefault((forms.indices[entries].tobytes(), rough_shape.tobytes()), int(i))
        if first == i:
            continue
        first_values = forms.data[forms.indptr[first] : forms.indptr[first + 1]]
        multiple = first_values[0] / values[0]
        if np.allclose(multiple * values, first_values, rtol=ACCUMULATED_ROUNDING, atol=0):
            leader[i] = first
            factor[i] = multiple
    return leader, factor


def terms_of_minimum(program: RatioProgram, reduction: Reduction) -> Terms:
    """One term for each row that holds the epigraph column down, then one for its bound, if it has one."""
    epigraph = reduction.epigraph
    outer = reduction.outer
    cost = program.cost[epigraph]
    # Each row, solved for the objective.
    rows = arrays.scale_rows(outer.rows, -cost / reduction.epigraph_slopes())
    best_end = outer.upper[epigraph] if cost > 0 else outer.lower[epigraph]
    cap = cost * best_end
    if np.isfinite(cap):
        rows = arrays.stack([rows, arrays.constants(np.array([cap]), outer.width)], outer.width)

    ratio_of_column = np.full(outer.width, -1)
    ratio_of_column[program.ratios.column] = np.arange(len(program.ratios))
    ratio_of_entry = ratio_of_column[rows.indices]
    ratio_of_row = arrays.row_max(rows, ratio_of_entry + 1.0).astype(int) - 1
    has_ratio = ratio_of_row >= 0
    gain = np.where(has_ratio, arrays.row_sum(rows, rows.data * (ratio_of_entry >= 0)), 1.0)
    shift = np.where(has_ratio, arrays.constant_terms(rows), 0.0)
    ratios = program.ratios.take(np.maximum(ratio_of_row, 0))
    push = np.where(has_ratio & ratios.up & ratios.down, 0, np.sign(gain)).astype(int)
    if not has_ratio.all():
        affine = arrays.csr(rows.data * (rows.indices != epigraph), rows.indices, rows.indptr, outer.width)
        ratios = _over_one(ratios, ~has_ratio, affine)
    return Terms(ratios=ratios, gain=gain, shift=shift, push=push, free=np.zeros(len(gain), bool))


def _over_one(ratios: Ratios, which: Array, forms: Matrix) -> Ratios:
    """With the masked entries replaced by an affine form over 1."""
    ones = arrays.constants(np.ones(len(ratios)), forms.shape[1])
    return replace(
        ratios,
        num=arrays.scale_rows(ratios.num, ~which) + arrays.scale_rows(forms, which),
        den=arrays.scale_rows(ratios.den, ~which) + arrays.scale_rows(ones, which),
        index=np.where(which, -1, ratios.index),
        num_curvature=ratios.num_curvature * ~which,
        den_curvature=ratios.den_curvature * ~which,
        den_sign=np.where(which, 1, ratios.den_sign),
    )
