"""Certified solvers on the simplex. They are exported from the top of the package."""
