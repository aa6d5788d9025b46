"""QB's route for wide data: a basis in tiers, a sketch of its residual, and the long factor."""
