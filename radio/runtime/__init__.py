"""What is not radio, and yet every node needs: plugins, caches, buffers and random numbers."""
