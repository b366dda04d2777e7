"""Runs BLUPF90 and RENUMF90 parameter files as ordinary jobs, and writes BLUPF90's result files.

Start with run.py, and then translate.py.
"""
