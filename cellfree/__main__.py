"""`python -m cellfree` is the `cellfree` command."""

from cellfree.cli import main

if __name__ == "__main__":
    main()
