"""Random maps that shorten each row and learn nothing."""
