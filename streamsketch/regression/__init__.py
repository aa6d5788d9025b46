"""Ridge regression, on the state of the exact route."""
