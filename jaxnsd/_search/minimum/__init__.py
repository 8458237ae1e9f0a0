"""`find_minimum`: branch and bound."""
