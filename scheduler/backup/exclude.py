"""The import path under which `compile_excludes` was released."""

from scheduler.sources.exclude import compile_excludes

__all__ = ["compile_excludes"]
