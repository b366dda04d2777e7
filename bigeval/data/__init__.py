"""From users' files into the store. Start with ingest/importer.py.

tables/ reads tables, genotypes/ reads and multiplies genotypes, ingest/ checks and codes them, and store/ keeps them.
"""
