"""Programs on Arb's balls, in any precision. Only `api` may be imported without python-flint."""
