"""Users' files and DataFrames, turned into checked columns. Imports no JAX. Internal."""
