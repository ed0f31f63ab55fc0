"""The release, apart from `config` so that reading it loads nothing."""

__version__ = "0.3.0.dev0"
