"""The QB factorization: its methods, its result and extra passes."""
