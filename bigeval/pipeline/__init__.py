"""A job from its files to its results. Start with run.py, which calls prepare.py, plan.py, solve.py and publish.py."""
