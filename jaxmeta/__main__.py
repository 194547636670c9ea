"""`python -m jaxmeta` is the `jaxmeta` command."""

from jaxmeta.cli import main

if __name__ == "__main__":
    main()
