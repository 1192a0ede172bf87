"""Who is connected to whom in an epoch: the fronthaul's tree, and which AP serves which UE."""
