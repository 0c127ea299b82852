"""From CVXPY expressions to an expression graph. Each expression becomes affine forms over the graph's columns."""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np

from dfp._budget import check_time
from dfp.analysis import atoms
from dfp.analysis.constants import dense, form_matrix, value_of
from dfp.analysis.jacobians import broadcast_entries, groups, jacobians, offset, scale_factors, selected_entries
from dfp.analysis.tree import Expression, nodes, varies
from dfp.forms.graph import rows
from dfp.forms.graph.tape import Tape
from dfp.program import arrays, functions
from dfp.program.arrays import Array, Matrix
from dfp.program.functions import Function
from dfp.program.graph import Graph

# Attributes under which a variable's entries are not independent.
_STRUCTURES = ("symmetric", "diag", "PSD", "NSD", "hermitian", "sparsity", "imag")


class Unsupported(Exception):
    """An atom, a constraint or a variable that the graph has no operation for."""


class GraphBuilder:
    """A complex variable takes columns for its real parts, then for its imaginary ones."""

    def __init__(self, variables: list[cp.Variable]) -> None:
        self.variables = variables
        self._tape = Tape()
        self._forms: dict[int, Matrix] = {}  # by the node's `id`
        self._roots: list[Expression] = []  # kept alive, so that no id is used twice
        for variable in variables:
            if any(variable.attributes[name] for name in _STRUCTURES):
                raise Unsupported(variable)
            forms = self._tape.new_columns(variable.size)
            if variable.is_complex():
                forms = rows.add(forms, 1j * self._tape.new_columns(variable.size))
            self._forms[id(variable)] = forms
        self.size = self._tape.width - 1

    def forms(self, root: Expression) -> Matrix:
        """A row for each entry, in column-major order."""
        check_time()
        self._roots.append(root)
        for node in nodes([root], lambda node: id(node) not in self._forms and varies(node)):
            if id(node) not in self._forms and varies(node):
                table = _LINEAR_LOWERINGS if atoms.is_linear_atom(node) else _LOWERINGS
                self._forms[id(node)] = table[type(node)](self, node)
        return self._known(root)

    def graph(self, objective: Matrix, rows: list[Matrix], equal: Array, box: tuple[Array, Array, Array]) -> Graph:
        """The graph with rows for the atoms' domains after those given, and no node that nothing uses.

        `box` is the variables' lower bounds, their upper bounds, and which of them are whole.
        """
        graph = self._tape.graph(objective, rows, equal, box)
        is_variable = np.arange(graph.width) <= self.size
        used = graph.beneath(is_variable | (graph.objective != 0) | arrays.used_columns(graph.width, graph.rows))
        if used.all():
            return graph
        return graph.on_columns(used)

    # The forms of a node's arguments, which are lowered before it.

    def _known(self, node: Expression) -> Matrix:
        if varies(node):
            return self._forms[id(node)]
        return rows.constants(value_of(node).ravel(order="F"))

    def _argument(self, node: Expression) -> Matrix:
        return self._known(node.args[0])

    def _real_argument(self, node: Expression) -> Matrix:
        forms = self._argument(node)
        if rows.is_complex(forms):
            raise Unsupported(node)
        return forms

    def _broadcast(self, arg: Expression, node: Expression) -> Matrix:
        """The argument's form for each entry of the node."""
        forms = self._known(arg)
        if arg.size == node.size:
            return forms
        return arrays.take(forms, broadcast_entries(arg, node.shape))

    def _real_operands(self, node: Expression) -> list[Matrix]:
        operands = [self._broadcast(arg, node) for arg in node.args]
        if any(map(rows.is_complex, operands)):
            raise Unsupported(node)
        return operands

    # Linear atoms. Those that a model built in a loop is made of need no Jacobian.

    def _linear(self, node: Expression) -> Matrix:
        parts = [rows.product(jacobian, self._known(node.args[i])) for i, jacobian in jacobians(node).items()]
        return rows.add(*parts, rows.constants(offset(node)))

    def _addition(self, node: Expression) -> Matrix:
        return rows.add(*(self._broadcast(arg, node) for arg in node.args))

    def _scaling(self, node: Expression) -> Matrix:
        return rows.scaled(self._broadcast(max(node.args, key=varies), node), scale_factors(node))

    def _selection(self, node: Expression) -> Matrix:
        return arrays.take(rows.stack([self._known(arg) for arg in node.args]), selected_entries(node))

    def _coefficientwise(self, node: Expression, function: Callable[[Array], Array]) -> Matrix:
        return rows.mapped(self._argument(node), function)

    # Elementwise atoms.

    def _function(self, node: Expression, function: Function) -> Matrix:
        return self._tape.function(function, self._real_argument(node))

    def _huber(self, node: Expression) -> Matrix:
        return self._function(node, functions.huber(float(value_of(node.M))))

    def _abs(self, node: Expression) -> Matrix:
        return self._tape.modulus(self._argument(node))

    def _power(self, node: Expression) -> Matrix:
        """The square of a modulus or of a Euclidean norm needs no root."""
        base = node.args[0]
        power = float(value_of(node.p))
        if power == 2 and isinstance(base, cp.abs):
            return self._tape.squares(self._argument(base))
        if power == 2 and isinstance(base, atoms.Pnorm) and base.p == 2:
            return self._sum_of_squares(base)
        if power == 1:
            return self._real_argument(node)
        return self._tape.function(functions.power(power), self._real_argument(node), in_domain=base.is_nonneg())

    def _log(self, node: Expression) -> Matrix:
        return self._tape.log(self._real_argument(node))

    def _log1p(self, node: Expression) -> Matrix:
        return self._tape.log(rows.add(self._real_argument(node), rows.constants(np.ones(node.size))))

    def _multiply(self, node: Expression) -> Matrix:
        return self._tape.product(*self._real_operands(node))

    def _divide(self, node: Expression) -> Matrix:
        return self._tape.quotient(*self._real_operands(node))

    def _maximum(self, node: Expression) -> Matrix:
        return self._greatest(self._real_operands(node))

    def _minimum(self, node: Expression) -> Matrix:
        return rows.negated(self._greatest([rows.negated(forms) for forms in self._real_operands(node)]))

    def _greatest(self, operands: list[Matrix]) -> Matrix:
        """The elementwise maximum. For arrays, max(a, b) = b + pos(a - b)."""
        greatest = operands[0]
        if greatest.shape[0] == 1:
            return self._tape.largest(rows.stack(operands))
        for other in operands[1:]:
            greatest = rows.add(other, self._tape.function(functions.POS, rows.subtract(greatest, other)))
        return greatest

    def _relative_entropy(self, node: Expression) -> Matrix:
        """x log(x / y) = -entr(x) - x log(y)"""
        first, second = self._real_operands(node)
        entropy = self._tape.function(functions.ENTROPY, first)
        self._tape.domain.append(second)
        return rows.negated(rows.add(entropy, self._tape.product(first, self._tape.log(second))))

    # Reductions.

    def _sum_of_squares(self, node: Expression) -> Matrix:
        return rows.product(groups(node), self._tape.squares(self._argument(node)))

    def _quad_over_lin(self, node: Expression) -> Matrix:
        divisor = node.args[1]
        squares = self._sum_of_squares(node)
        if not varies(divisor):
            return squares / value_of(divisor).item()
        self._tape.domain.append(self._known(divisor))
        return self._tape.quotient(squares, self._broadcast(divisor, node))

    def _quad_form(self, node: Expression) -> Matrix:
        """A weighted sum of squares along the eigenvectors."""
        if varies(node.args[1]):
            raise Unsupported(node)
        values, vectors = np.linalg.eigh(dense(form_matrix(node.args[1])))
        coordinates = rows.product(vectors.conj().T, self._argument(node))
        return rows.product(values[None], self._tape.squares(coordinates))

    def _norm1(self, node: Expression) -> Matrix:
        return rows.product(groups(node), self._abs(node))

    def _pnorm(self, node: Expression) -> Matrix:
        power = float(node.p)
        if power == 2:
            powers = self._tape.squares(self._argument(node))
        elif power > 1:
            powers = self._tape.function(functions.power(power), self._abs(node), in_domain=True)
        else:
            powers = self._function(node, functions.power(power))
        return self._tape.function(functions.power(1 / power), rows.product(groups(node), powers), in_domain=True)

    def _norm_inf(self, node: Expression) -> Matrix:
        _require_scalar(node)
        return self._tape.largest(self._abs(node))

    def _max(self, node: Expression) -> Matrix:
        _require_scalar(node)
        return self._tape.largest(self._real_argument(node))

    def _min(self, node: Expression) -> Matrix:
        _require_scalar(node)
        return rows.negated(self._tape.largest(rows.negated(self._real_argument(node))))

    def _sum_largest(self, node: Expression) -> Matrix:
        _require_scalar(node)
        return self._tape.largest(self._real_argument(node), count=min(float(node.k), node.args[0].size))

    def _log_sum_exp(self, node: Expression) -> Matrix:
        totals = rows.product(groups(node), self._function(node, functions.EXP))
        return self._tape.function(functions.LOG, totals, in_domain=True)

    def _geo_mean(self, node: Expression) -> Matrix:
        _require_scalar(node)
        weighted = arrays.take(self._real_argument(node), atoms.weighted_entries(node))
        logarithms = self._tape.function(functions.LOG_OF_FACTOR, weighted)
        return self._tape.function(functions.EXP, rows.product(np.array(node.w, float)[None], logarithms))

    def _inner_product(self, node: Expression) -> Matrix:
        _require_scalar(node)
        factors = [self._known(arg) for arg in node.args]
        if any(map(rows.is_complex, factors)):
            raise Unsupported(node)
        products = self._tape.product(*factors)
        return rows.product(np.ones((1, products.shape[0])), products)

    def _unsupported(self, node: Expression) -> Matrix:
        raise Unsupported(node)


def _require_scalar(node: Expression) -> None:
    if node.size != 1:
        raise Unsupported(node)


_LINEAR_LOWERINGS = atoms.Table(
    {
        atoms.Add: GraphBuilder._addition,
        atoms.Neg: partial(GraphBuilder._coefficientwise, function=np.negative),
        (atoms.Multiply, atoms.Div): GraphBuilder._scaling,
        atoms.Selections: GraphBuilder._selection,
        cp.real: partial(GraphBuilder._coefficientwise, function=np.real),
        cp.imag: partial(GraphBuilder._coefficientwise, function=np.imag),
        cp.conj: partial(GraphBuilder._coefficientwise, function=np.conj),
    },
    default=GraphBuilder._linear,
)
_LOWERINGS = atoms.Table(
    {
        cp.exp: partial(GraphBuilder._function, function=functions.EXP),
        cp.entr: partial(GraphBuilder._function, function=functions.ENTROPY),
        cp.logistic: partial(GraphBuilder._function, function=functions.LOGISTIC),
        atoms.Huber: GraphBuilder._huber,
        cp.abs: GraphBuilder._abs,
        atoms.Power: GraphBuilder._power,
        cp.log: GraphBuilder._log,
        cp.log1p: GraphBuilder._log1p,
        atoms.Multiply: GraphBuilder._multiply,
        atoms.Div: GraphBuilder._divide,
        cp.maximum: GraphBuilder._maximum,
        cp.minimum: GraphBuilder._minimum,
        cp.rel_entr: GraphBuilder._relative_entropy,
        atoms.QuadOverLin: GraphBuilder._quad_over_lin,
        atoms.QuadForm: GraphBuilder._quad_form,
        cp.norm1: GraphBuilder._norm1,
        atoms.Pnorm: GraphBuilder._pnorm,
        cp.norm_inf: GraphBuilder._norm_inf,
        cp.max: GraphBuilder._max,
        cp.min: GraphBuilder._min,
        cp.sum_largest: GraphBuilder._sum_largest,
        cp.log_sum_exp: GraphBuilder._log_sum_exp,
        atoms.GeoMean: GraphBuilder._geo_mean,
        atoms.MatMul: GraphBuilder._inner_product,
    },
    default=GraphBuilder._unsupported,
)
