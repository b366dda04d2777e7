"""The covariance structures K of random effects: A, G, H, and the user's own matrices.

Start with protocol.py, which says what each can do, and then pedigree.py and single_step.py.
"""
