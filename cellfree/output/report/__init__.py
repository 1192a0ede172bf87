"""The self-contained HTML report: a module for each group of figures, and `page` to join them."""
