"""QB's routes, each an algorithm. `undecided` comes first, and hands over to one of the others."""
