"""JAX plumbing that every package shares. It knows nothing of simplices."""
