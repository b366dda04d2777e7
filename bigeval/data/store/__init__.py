"""The versioned store: Zarr arrays, Parquet labels and checksummed manifests.

Start with dataset.py, and then part.py.
"""
