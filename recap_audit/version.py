"""The installed version. It is set in pyproject.toml."""

from importlib.metadata import PackageNotFoundError, version

try:
    __version__ = version("recap-audit")
except PackageNotFoundError:  # imported from a checkout that was never installed
    __version__ = "0+unknown"
