"""Questions put to the equations: many solves, draws of errors, variances of linear functions, and log|C|.

Start with solve_many.py. runner.py is the place where its work runs, within the memory that needs.py allots.
"""
