"""The mathematics of cell-free massive MIMO, on NumPy arrays and with no sockets.

"The paper" is Wang, Zhang, Lei, Niyato and Ai, "Optimal Bilinear Equalizer Beamforming Design for
Cell-Free Massive MIMO Networks with Arbitrary Channel Estimators", IEEE Trans. Veh. Technol.,
arXiv:2503.00763. "The textbook" is Demir, Björnson and Sanguinetti, "Foundations of User-Centric
Cell-Free Massive MIMO". docs/explanation/mathematics.md has the formulas as they are implemented,
and lists the paper's misprints.

The parts, from the bottom up. Each imports only parts that are listed before it.

    arrays.py    array types, and batched matrix operations
    runtime/     plugins, caches, buffers and seeded random numbers
    channel/     positions, propagation, and the statistics of each link
    phy/         the frame, pilots, data symbols, the air, and channel estimation
    network/     the fronthaul's tree, which AP serves which UE, and who sends which pilot
    combining/   what a node does to each block
    prediction/  the moments of the combiners, and the SINR that follows from them
    bits/        quantised fronthaul, and the allocation of its bits
    design/      what an epoch (the time for which one design is used) is designed from and yields
    schemes/     the beamforming schemes, with the paper's in obe.py
    power/       power control in the uplink and the downlink
    designer.py  the steps of a design in order, and the place to start reading
    warm_up.py   mock work that pays the costs of first use before a run

The letters in the shapes of arrays:

    M  APs
    N  antennas at each AP
    K  UEs, each with one antenna
    B  coherence blocks in a batch
    τ  channel uses in a block: τ_c in all, τ_p of pilots, τ_u of uplink and τ_d of downlink data.
       A plain τ is that of the data, in whichever direction is meant.

In a shape such as (..., K, N), the dots stand for M, or for nothing in the arrays of one AP.

In formulas, m counts APs and is left out where one AP is meant, and k and l count UEs. UE k sends
its pilot at the power p_k and its data at q_k. [l∈P_k] is 1 if UE l sends the same pilot as UE k,
and otherwise 0. Channel gains are divided by the noise power, so the noise has unit variance.
"""
