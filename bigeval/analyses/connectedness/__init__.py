"""[connectedness]: how well the breeding values of one group of records compare with another's.

Start with means.py, which has the notation of Holmes, Dodds and Lee (2017), and then evaluate.py. columns.py solves
for the matrices over groups, network.py keeps their links, and measures.py turns them into PEVD, CD, r, VED and CR.
"""

from bigeval.analyses.connectedness.evaluate import declare, run
from bigeval.analyses.connectedness.request import check

__all__ = ["check", "declare", "run"]
