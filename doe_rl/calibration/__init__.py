"""Fits, uncertainty and sensitivity."""
