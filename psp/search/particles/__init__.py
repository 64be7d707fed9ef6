"""Particle swarm programming: the swarm, the decoder, and the method as it was published."""
