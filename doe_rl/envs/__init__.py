"""Experiment files, actions and limits, rewards, and the Gymnasium environments."""
