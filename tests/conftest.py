import os

# The tests run on every core already, where BLAS's own threads would only spin. NumPy reads this as it loads.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from dfp.forms.graph.form import GraphForm

os.environ.setdefault("MPLBACKEND", "Agg")

_COMMON = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=25, derandomize=True, **_COMMON)
settings.register_profile("long", max_examples=500, **_COMMON)
settings.load_profile("quick")


@pytest.fixture
def without_calculus(monkeypatch):
    """Most small problems that break DCP's rules are convex by calculus. This shows what the others are told."""
    monkeypatch.setattr(GraphForm, "convexity", None)
