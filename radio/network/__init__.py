"""Who is connected to whom in an epoch: the fronthaul's tree, the clusters and the pilots."""
