"""Numbers, arrays and Arrow columns as float matrices, for the containers and the files."""
