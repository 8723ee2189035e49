"""Lab files to arrays with units."""
