"""HiGHS as a live model, for linear regions with or without integers. The basis outlives every change."""

import signal
import threading
import time
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np

from dfp.program import arrays
from dfp.program.arrays import Array
from dfp.program.region import Duals, Region
from dfp.program.tolerances import GUIDE_ACCURACY, SIGN_ACCURACY
from dfp.verify.solution import Proposal, Termination

_Model = highspy.HighsModelStatus
_Basis = highspy.HighsBasisStatus
_STATUSES = np.array([_Basis.kLower, _Basis.kBasic, _Basis.kUpper, _Basis.kZero], dtype=object)
_WORDS = {status: name.removeprefix("k") for name, status in _Model.__members__.items()}
_NONE = np.zeros(0)
_NO_LIMIT = 2**31 - 1
_PRIMAL, _DUAL, _DEVEX = 4, 1, 1
_USUAL = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": GUIDE_ACCURACY,
    "small_matrix_value": 1e-12,
    "mip_rel_gap": 0.0,
    "solver": "choose",
    "simplex_strategy": _DUAL,
    "simplex_iteration_limit": _NO_LIMIT,
    "simplex_dual_edge_weight_strategy": -1,
    "simplex_scale_strategy": 2,
}
# Each retry starts from no basis.
_RETRIES: tuple[dict[str, Any], ...] = (
    {"presolve": "off", "simplex_strategy": _PRIMAL},
    {"presolve": "off", "primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    {"presolve": "on", "primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7},
    {"presolve": "off", "solver": "ipm"},
)
_LARGEST = 1e14  # HiGHS refuses larger entries, as a far limit gives once it is multiplied by t
_FEW_CHANGES = 40
_WORTH_PRESOLVING = 20_000  # nonzeros


class Highs:
    """A `Backend` for linear regions."""

    name, exact = "HIGHS", True
    efforts = ((0, False), (2, True), (1, False), (2, True), (1, True), (3, False), (4, False))

    def __init__(self, options: Mapping[str, Any]) -> None:
        # CVXPY takes these either way.
        self._options = {name: value for name, value in options.items() if name != "highs_options"}
        self._options |= options.get("highs_options", {})
        self._options |= {"output_flag": bool(self._options.pop("verbose"))} if "verbose" in self._options else {}
        self._highs = highspy.Highs()
        self._current: dict[str, Any] = {}
        self._region: Region | None = None
        self._shrunk: Array | None = None  # what each row was multiplied by, if any had to be
        self.interrupted = False
        self._configure({})

    def propose(
        self,
        region: Region,
        cost: Array,
        deadline: float,
        effort: int,
        *,
        accuracy: float | None = None,
        pivots: int | None = None,
        basic: Array | None = None,
    ) -> Proposal:
        """With `pivots`, pause after that many primal steps. `basic` masks columns, then rows, to start from."""
        self.interrupted = False
        if not self._load(region, keep_basis=basic is None):
            return Proposal(None, "coefficients out of its range")
        self._highs.changeColsCost(region.width, np.arange(region.width, dtype=np.int32), cost)
        if region.has_integers:
            return self._propose_integer(region, deadline, accuracy)
        if effort:
            self._highs.clearSolver()
        elif basic is not None:
            self._set_basis(region, basic)
        status = self._run(_RETRIES[effort - 1] if effort else _first_settings(region, pivots, basic), deadline)
        words, factors = _WORDS[status], 1.0 if self._shrunk is None else self._shrunk
        if status == _Model.kInfeasible:
            _, exists, ray = self._highs.getDualRay()
            return Proposal(
                Termination.INFEASIBLE, words, duals=Duals(factors * np.array(ray), _NONE, cost) if exists else None
            )
        if status == _Model.kUnbounded:
            _, exists, ray = self._highs.getPrimalRay()
            return Proposal(Termination.UNBOUNDED, words, np.array(ray) if exists else _free_column(region, cost))
        paused = status == _Model.kIterationLimit and bool(pivots)
        if status not in (_Model.kOptimal, _Model.kUnknown) and not paused:
            return Proposal(None, words)
        raw = self._highs.getSolution()
        point, duals = np.array(raw.col_value), Duals(-factors * np.array(raw.row_dual), _NONE, cost)
        point[0] = 1.0
        return Proposal(Termination.STOPPED if paused else Termination.SOLVED, words, point, duals)

    def basic(self) -> Array | None:
        """A mask of the basic columns, then the basic rows."""
        status, variables = self._highs.getBasicVariables()
        if status != highspy.HighsStatus.kOk:
            return None
        width = self._highs.getNumCol()
        mask = np.zeros(width + len(variables), bool)
        mask[np.where(variables >= 0, variables, width - 1 - variables)] = True
        return mask

    def _propose_integer(self, region: Region, deadline: float, accuracy: float | None) -> Proposal:
        gaps = (
            {"mip_abs_gap": accuracy}
            if accuracy is not None
            else {"mip_abs_gap": SIGN_ACCURACY, "mip_rel_gap": GUIDE_ACCURACY}
        )
        for presolve in ("choose", "off"):
            status, self.interrupted = self._run_interruptibly({**gaps, "presolve": presolve}, deadline)
            # Presolve has been known to call an unbounded problem infeasible.
            if status == _Model.kInfeasible and (presolve == "off" or np.isfinite(region.upper - region.lower).all()):
                return Proposal(Termination.INFEASIBLE, _WORDS[status])
            if status in (_Model.kUnbounded, _Model.kUnboundedOrInfeasible):
                return Proposal(Termination.UNBOUNDED, _WORDS[status])
            info = self._highs.getInfo()
            if info.primal_solution_status == highspy.kSolutionStatusFeasible:
                end = Termination.SOLVED if status == _Model.kOptimal else None
                point = np.array(self._highs.getSolution().col_value)
                return Proposal(end, _WORDS[status], point, None, info.mip_dual_bound)
            if self.interrupted or time.perf_counter() >= deadline:
                break
        return Proposal(None, _WORDS[status])

    def _run_interruptibly(self, settings: Mapping[str, Any], deadline: float) -> tuple[Any, bool]:
        """Python handles a signal only while it runs, so let HiGHS call back, and stop it from there."""
        ours = threading.current_thread() is threading.main_thread()
        if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            return self._run(settings, deadline), False
        pressed: list[bool] = []

        def poll(event: Any) -> None:
            event.interrupt(bool(pressed))

        signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
        self._highs.cbMipInterrupt.subscribe(poll)
        try:
            return self._run(settings, deadline), bool(pressed)
        finally:
            self._highs.cbMipInterrupt.unsubscribe(poll)
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _run(self, settings: Mapping[str, Any], deadline: float) -> Any:
        seconds = min(max(deadline - time.perf_counter(), 0.0), self._options.get("time_limit", np.inf))
        # The simplex clock runs on from one solve to the next; the mixed-integer one starts again.
        spent = 0.0 if "mip_abs_gap" in settings else self._highs.getRunTime()
        self._configure(settings)
        self._highs.setOptionValue("time_limit", spent + seconds)
        self._highs.run()
        return self._highs.getModelStatus()

    def _configure(self, settings: Mapping[str, Any]) -> None:
        for name, value in {**_USUAL, **settings, **self._options}.items():
            if name not in self._current or self._current[name] != value:
                if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                    raise ValueError(f"HiGHS does not take the solver option {name}={value!r}.")
                self._current[name] = value

    def _load(self, region: Region, keep_basis: bool) -> bool:
        """False if HiGHS refuses the data."""
        old, self._region = self._region, None
        if old is None or self._shrunk is not None or not self._patch(old, region):
            alike = keep_basis and old is not None and old.rows.shape == region.rows.shape
            basis = self._highs.getBasis() if alike else None
            rows, self._shrunk = region.rows, None
            if np.abs(rows.data).max(initial=0.0) > _LARGEST:
                sizes = arrays.row_max(rows)
                rows = arrays.scale_rows(rows, shrunk := 1 / np.where(sizes > _LARGEST, sizes, 1.0))
                self._shrunk = shrunk
            status = self._highs.passModel(
                region.width,
                rows.shape[0],
                len(rows.data),
                int(highspy.MatrixFormat.kRowwise),
                int(highspy.ObjSense.kMaximize),
                0.0,
                np.zeros(region.width),
                region.lower,
                region.upper,
                np.zeros(rows.shape[0]),
                np.where(region.equal, 0.0, np.inf),
                rows.indptr.astype(np.int32),
                rows.indices.astype(np.int32),
                rows.data,
                region.integer.astype(np.int32),
            )
            if status == highspy.HighsStatus.kError:
                return False
            if basis is not None and basis.valid and not region.has_integers:
                basis.alien = False
                self._highs.setBasis(basis)
        self._region = region
        return True

    def _patch(self, old: Region, new: Region) -> bool:
        """Edit the loaded model in place, if `new` differs only in bounds and a few coefficients."""
        if old is new:
            return True
        if old.rows is not new.rows:
            if not (arrays.same_pattern(old.rows, new.rows) and np.array_equal(old.equal, new.equal)):
                return False
            changed = np.flatnonzero(old.rows.data != new.rows.data)
            if len(changed) > _FEW_CHANGES or np.abs(new.rows.data[changed]).max(initial=0.0) > _LARGEST:
                return False
            rows = np.searchsorted(new.rows.indptr, changed, side="right") - 1
            for row, entry in zip(rows.tolist(), changed.tolist(), strict=True):
                self._highs.changeCoeff(row, int(new.rows.indices[entry]), float(new.rows.data[entry]))
        if not np.array_equal(old.integer, new.integer):
            return False
        moved = np.flatnonzero((old.lower != new.lower) | (old.upper != new.upper)).astype(np.int32)
        if len(moved):
            self._highs.changeColsBounds(len(moved), moved, new.lower[moved], new.upper[moved])
        return True

    def _set_basis(self, region: Region, basic: Array) -> None:
        resting = np.where(np.isfinite(region.lower), 0, np.where(np.isfinite(region.upper), 2, 3))
        basis = highspy.HighsBasis()
        basis.col_status = _STATUSES[np.where(basic[: region.width], 1, resting)].tolist()
        basis.row_status = _STATUSES[basic[region.width :].astype(int)].tolist()
        basis.alien = bool(basic.sum() != region.rows.shape[0])
        self._highs.setBasis(basis)


def _first_settings(region: Region, pivots: int | None, basic: Array | None) -> dict[str, Any]:
    small = region.rows.nnz < _WORTH_PRESOLVING
    settings: dict[str, Any] = {"presolve": "off" if small or basic is not None or pivots else "choose"}
    if small or basic is not None:
        # On a short run, exact edge weights and a second scaling cost more than they save.
        settings |= {"simplex_dual_edge_weight_strategy": _DEVEX, "simplex_scale_strategy": 0}
    if pivots:
        settings |= {"simplex_strategy": _PRIMAL, "simplex_iteration_limit": pivots}
    return settings


def _free_column(region: Region, cost: Array) -> Array:
    """HiGHS gives no ray when there is no row to pivot on."""
    endless = np.isinf(np.where(cost > 0, region.upper, region.lower))
    return np.sign(cost) * (endless & ~arrays.used_columns(region.width, region.rows))
