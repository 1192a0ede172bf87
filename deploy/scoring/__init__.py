"""From predictions and received symbols to a result: SE, its error, and its caveats."""
