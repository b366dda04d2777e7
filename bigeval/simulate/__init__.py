"""Populations with known breeding values, for the demo, tests and benchmarks.

Start with population.py, and then general.py.
"""

from bigeval.simulate.demo import write_demo
from bigeval.simulate.general import write_population
from bigeval.simulate.population import Population

__all__ = ["Population", "write_demo", "write_population"]
