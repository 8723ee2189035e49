"""Errors, settings files, storage and compilation: what every other package needs."""
