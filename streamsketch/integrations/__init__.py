"""Adapters for river, scikit-learn, Dask and Spark. Import the one that you need."""
