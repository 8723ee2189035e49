"""The ways to reach a machine: SCPI, a user's Python class, or an operator."""
