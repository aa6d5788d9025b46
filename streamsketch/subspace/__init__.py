"""Finding leading subspaces, for QB and the products: range finders, Krylov iteration, tiers."""
