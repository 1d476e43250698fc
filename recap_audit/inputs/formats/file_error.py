"""The error for a file that can't be read."""

from pathlib import Path

from recap_audit.errors import SetupError


class FileError(SetupError):
    """The file at `path` can't be read. `problem` follows its name in a sentence, as in "is encrypted."."""

    def __init__(self, path: Path, problem: str) -> None:
        super().__init__(path, problem)
        self.path, self.problem = path, problem

    def __str__(self) -> str:
        return f"{self.path} {self.problem}"
