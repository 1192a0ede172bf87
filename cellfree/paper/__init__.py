"""The figures and the table of the paper, redrawn by `cellfree reproduce`."""
