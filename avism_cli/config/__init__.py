"""voids.dat to a frozen dataclass and back."""

from .settings import Config
from .text import read_config, read_with_settings, render_config

__all__ = ["Config", "read_config", "read_with_settings", "render_config"]
