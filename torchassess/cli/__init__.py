"""The ``torchassess`` command. Its Python names are private; its flags are public."""

from torchassess.cli._app import main

__all__ = ["main"]
