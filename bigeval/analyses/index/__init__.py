"""[index]: the sparse family index of Lopez-Cruz and de los Campos (2021).

Start with section.py for a job, or matrix.py for `SparseIndex` on a bare matrix. covariance.py has the notation, and
paths.py solves for the weights.
"""

from bigeval.analyses.index.section import check, declare, run

__all__ = ["check", "declare", "run"]
