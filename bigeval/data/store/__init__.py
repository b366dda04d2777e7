"""The versioned store: Zarr arrays, Parquet labels and checksummed manifests."""
