"""`cellfree check-ap`: the protocol's rules, tried one by one on someone's AP."""
