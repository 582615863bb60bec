"""voids.dat to a frozen dataclass and back."""

from .settings import Config
from .text import read_config, render_config

__all__ = ["Config", "read_config", "render_config"]
