"""[connectedness]: how well the breeding values of one group of records compare with another's.

Start with means.py, which has the notation of Holmes, Dodds and Lee (2017), and then assessment.py. columns.py solves
for the matrices over groups, probing.py estimates them, network.py keeps their links, and measures.py turns those into
PEVD, CD, r, VED and CR. verdict.py gives the status, from the bias shares of founders.py and the links of links.py.
"""

from bigeval.analyses.connectedness.evaluate import declare, run
from bigeval.analyses.connectedness.request import check

__all__ = ["check", "declare", "run"]
