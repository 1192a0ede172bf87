"""What must hold in every schedule. Each file judges one thing, from outside the nodes' logic."""
