"""`kalmon api`: readings in and estimates out over HTTP, and the live page."""
