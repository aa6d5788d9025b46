"""QB's exact route: the scatter matrix AᵀA, and certificates that its rounding is harmless."""
