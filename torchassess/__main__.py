"""``python -m torchassess`` is the ``torchassess`` command."""

from torchassess.cli import main

if __name__ == "__main__":
    main()
