"""`python -m deploy` is the `cellfree` command."""

from _cellfree_names import main

if __name__ == "__main__":
    main()
