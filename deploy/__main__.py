"""`python -m deploy` is the `cellfree` command."""

from _cellfree_names import import_public

if __name__ == "__main__":
    import_public("cellfree.cli").main()
