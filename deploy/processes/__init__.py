"""The node processes as the operating system sees them: starts, signals, endpoints and keys."""
