"""voids.dat to a frozen dataclass and back."""

from .lines import read_config, read_with_settings, render_config
from .settings import Config

__all__ = ["Config", "read_config", "read_with_settings", "render_config"]
