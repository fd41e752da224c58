"""What every part of a validator shares: settings, connections, health and metrics."""

from validator.runtime.config_file import SettingsError
from validator.runtime.runtime import Runtime
from validator.runtime.settings import Settings, load_settings

__all__ = ["Runtime", "Settings", "SettingsError", "load_settings"]
