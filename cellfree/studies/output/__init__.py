"""What a finished study shows and saves."""
