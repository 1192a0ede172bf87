"""The search for the widths of each direction, among whole designs with their powers.

radio/bits has quick models of what widths do. Here their answers compete with every fixed format
and cluster size that fits the budget, and each is judged by the SINR that the CPU predicts for it.

    uplink.py            the uplink's powers, combiners and widths
    downlink.py          the downlink's clusters, precoders and powers
    downlink_widths.py   the downlink's widths for given clusters
    narrowing.py         the smaller clusters that are tried
    users_allocator.py   `fronthaul.allocator`
"""
