"""The hold's configuration: frozen models, filled from flags, the environment and a YAML file."""

from hold.settings.load import load_settings
from hold.settings.model import Settings

__all__ = ["Settings", "load_settings"]
