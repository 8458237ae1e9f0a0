"""`find_roots`: contraction, shaving, Newton steps and bisection."""
