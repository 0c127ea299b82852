"""A sum over many small blocks that a few rows tie together."""

import numpy as np

from dfp._options import BRANCH_AND_BOUND, Options
from dfp.forms.conic.graph import FEW_VARIABLES
from dfp.forms.graph.form import GraphForm
from dfp.methods.decomposition.search import decompose
from dfp.methods.method import Guarantee, Method, Refusal, Role, needs
from dfp.program.graph import Graph
from dfp.search.box_bounds import bound_at_root
from dfp.search.local import polish_incumbent
from dfp.search.state import SearchState
from dfp.verify.claim import Claim

_MOST_NONLINEAR_ROWS = 8
_LEAST_BLOCKS = 4


def has_small_blocks(graph: Graph) -> bool:
    if (~graph.linear).sum() > _MOST_NONLINEAR_ROWS or len(graph.pieces) > 1 or graph.size < _LEAST_BLOCKS:
        return False
    sizes = np.bincount(graph.blocks(with_rows=False)[1 : 1 + graph.size])
    return bool(sizes.max() <= FEW_VARIABLES and np.count_nonzero(sizes) >= _LEAST_BLOCKS)


def _accepts(form: GraphForm, options: Options) -> Refusal | None:
    return needs(form.is_regular and has_small_blocks(form.graph), "many small blocks in a box, with no pole")


def _run(form: GraphForm, state: SearchState, options: Options) -> Claim:
    state.update_bound(bound_at_root(form.graph))
    decompose(form.graph, state)
    polish_incumbent(form.graph, state)
    return state.claim()


METHOD = Method(
    name="Lagrangian decomposition into small blocks, with the shared rows priced",
    public_name=BRANCH_AND_BOUND,
    guarantee=Guarantee.SEARCH,
    role=Role.TRIES,
    open_ended=True,
    form=GraphForm,
    accepts=_accepts,
    run=_run,
)
