"""Where doe-rl keeps things for this user between runs. The variable DOE_RL_HOME moves all of it."""

import os
from pathlib import Path

import platformdirs


def state_folder() -> Path:
    return Path(os.environ.get("DOE_RL_HOME") or platformdirs.user_state_dir("doe-rl", appauthor=False))


def cache_folder() -> Path:
    """For what can be computed again."""
    home = os.environ.get("DOE_RL_HOME")
    return Path(home) / "cache" if home else platformdirs.user_cache_path("doe-rl", appauthor=False)
