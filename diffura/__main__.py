"""`python -m diffura`."""

from diffura.cli import main

if __name__ == "__main__":
    main()
