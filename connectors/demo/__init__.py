"""`kalmon demo`: everything on loopback, with simulated fleets."""
