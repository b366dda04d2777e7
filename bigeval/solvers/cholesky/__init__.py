"""Cholesky factors of positive semi-definite matrices, with dependent equations dropped.

Start with plan.py.
"""

from bigeval.solvers.cholesky.dense import factor_dense
from bigeval.solvers.cholesky.factor import Factor
from bigeval.solvers.cholesky.inverse import SelectedInverse
from bigeval.solvers.cholesky.plan import Plan, analyse

__all__ = ["Factor", "Plan", "SelectedInverse", "analyse", "factor_dense"]
