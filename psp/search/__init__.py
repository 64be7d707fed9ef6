"""Particle swarm programming, as published and as tuned."""
