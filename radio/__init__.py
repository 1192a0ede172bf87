"""The mathematics, with no sockets: channels, estimators, schemes and predicted SE."""
