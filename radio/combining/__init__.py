"""What a node does to a block: it applies its matrices, and merges its children's streams."""
