"""What `cellfree inspect --pcap` writes: a pcapng file, and Wireshark's dissector for it."""
