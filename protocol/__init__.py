"""Both wires, the fronthaul's and the emulator's: messages, sockets, meter, links, captures."""
