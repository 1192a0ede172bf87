"""The physical layer: the frame, the pilots, the data symbols, the air and channel estimation."""
