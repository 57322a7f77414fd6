"""`python -m exact_grappa` is the command `exact-grappa`."""

from .cli.main import main

if __name__ == "__main__":
    main()
