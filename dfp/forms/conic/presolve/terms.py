"""The objective's ratios as terms gain * ratio + shift: the addends of a sum, or the entries of a minimum."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dfp.forms.conic.presolve.reduction import Reduction
from dfp.program import arrays
from dfp.program.arrays import Array, Matrix
from dfp.program.ratios import RatioProgram, Ratios
from dfp.program.tolerances import ROUNDING


@dataclass(frozen=True, eq=False)
class Terms:
    """One entry for each term."""

    ratios: Ratios  # over the program's columns
    gain: Array
    shift: Array
    push: Array  # +1, -1, or 0 for both ways
    free: Array  # whether nothing but the objective's sum involves the ratio

    def take(self, which: Array) -> "Terms":
        rest = (self.gain, self.shift, self.push, self.free)
        return Terms(self.ratios.take(which), *(part[which] for part in rest))


def terms_of_sum(program: RatioProgram, reduction: Reduction) -> Terms:
    ratios = program.ratios.take(reduction.live)
    gain = program.cost[ratios.column]
    free = (~reduction.bound_up & reduction.unrestricted(program.ratios))[reduction.live]
    push = np.where(free, np.sign(gain), ratios.push).astype(int)
    terms = Terms(ratios, gain, np.zeros(len(gain)), push, free)
    if len(gain) < 2:
        return terms
    merged = _merge(terms, free)
    squares = np.diff(ratios.root.indptr) > 0
    # A square over a denominator is convex by itself, which merging would hide.
    return merged if len(merged.gain) == 1 or not squares.any() else _merge(terms, free & ~squares)


def _merge(terms: Terms, allowed: Array) -> Terms:
    """Add up the ratios whose denominators are multiples of one another, if their curvatures agree."""
    ratios, den = terms.ratios, terms.ratios.den
    count = len(ratios)
    leader, factor = np.arange(count), np.ones(count)
    seen: dict[tuple[bytes, bytes], int] = {}
    for i in np.flatnonzero(allowed & (np.diff(den.indptr) > 0)):
        entries = slice(den.indptr[i], den.indptr[i + 1])
        shape = den.data[entries] / den.data[den.indptr[i]]
        first = seen.setdefault((den.indices[entries].tobytes(), shape.astype(np.float32).tobytes()), int(i))
        multiple = den.data[den.indptr[first]] / den.data[den.indptr[i]]
        if np.allclose(
            multiple * den.data[entries], den.data[den.indptr[first] : den.indptr[first + 1]], 5 * ROUNDING, 0
        ):
            leader[i], factor[i] = first, multiple
    bend = np.sign(terms.gain * factor).astype(int) * ratios.num_curvature
    convex, concave = np.bincount(leader, bend > 0, count) > 0, np.bincount(leader, bend < 0, count) > 0
    leader = np.where((convex & concave)[leader], np.arange(count), leader)
    joint = np.bincount(leader, minlength=count) > 1
    if not joint.any():
        return terms
    # Keep the leader's own gain, so that a sum of costs is still pushed down.
    weights = np.where(joint[leader], terms.gain * factor / np.where(joint[leader], terms.gain[leader], 1.0), 1.0)
    num = sp.csr_array(sp.csr_array((weights, (leader, np.arange(count))), shape=(count, count)) @ ratios.num)
    num.sort_indices()
    curvature = np.where(joint, (convex.astype(int) - concave) * terms.push, ratios.num_curvature)
    mixed = np.bincount(leader, weights < 0, count) > 0
    root = arrays.without_zeros(arrays.scale_rows(ratios.root, ~joint))
    merged = replace(
        ratios,
        num=num,
        root=root,
        num_curvature=curvature,
        num_sign=ratios.num_sign * ~joint,
        negated=ratios.negated | mixed,
    )
    return replace(terms, ratios=merged).take(leader == np.arange(count))


def terms_of_minimum(program: RatioProgram, reduction: Reduction) -> Terms:
    """One term for each row that holds the epigraph column down, then one for its bound, if it has one."""
    t, rows, width = reduction.epigraph, reduction.outer.rows, program.region.width
    cost = program.cost[t]
    # Each row, solved for cost * t.
    rows = arrays.scale_rows(rows, -cost / (rows @ np.eye(1, width, t)[0]))
    cap = cost * (reduction.outer.upper[t] if cost > 0 else reduction.outer.lower[t])
    if np.isfinite(cap):
        rows = arrays.stack([rows, arrays.constants(np.array([cap]), width)], width)
    place = np.full(width, -1)
    place[program.ratios.column] = np.arange(len(program.ratios))
    on_ratio = place[rows.indices] >= 0
    which = arrays.row_max(rows, place[rows.indices] + 1.0).astype(int) - 1
    is_ratio = which >= 0
    gain = np.where(is_ratio, arrays.row_sum(rows, rows.data * on_ratio), 1.0)
    shift = np.where(is_ratio, arrays.row_sum(rows, rows.data * (rows.indices == 0)), 0.0)
    ratios = program.ratios.take(np.maximum(which, 0))
    push = np.where(is_ratio & ratios.up & ratios.down, 0, np.sign(gain)).astype(int)
    if not is_ratio.all():
        plain = arrays.csr(rows.data * (rows.indices != t), rows.indices, rows.indptr, width)
        ratios = _over_one(ratios, ~is_ratio, plain)
    return Terms(ratios, gain, shift, push, np.zeros(len(gain), bool))


def _over_one(ratios: Ratios, which: Array, forms: Matrix) -> Ratios:
    """With the masked entries replaced by an affine form over 1."""
    ones = arrays.constants(np.ones(len(ratios)), forms.shape[1])

    def mixed(kept: Matrix, new: Matrix) -> Matrix:
        return arrays.scale_rows(kept, ~which) + arrays.scale_rows(new, which)

    return replace(
        ratios,
        num=mixed(ratios.num, forms),
        den=mixed(ratios.den, ones),
        index=np.where(which, -1, ratios.index),
        num_curvature=ratios.num_curvature * ~which,
        den_curvature=ratios.den_curvature * ~which,
        den_sign=np.where(which, 1, ratios.den_sign),
    )
