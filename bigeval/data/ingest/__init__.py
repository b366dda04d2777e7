"""Streams a job's records and pedigree into the store, as integer codes.

Start with importer.py.
"""
