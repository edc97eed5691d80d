"""Least-cost unit commitment: bcm, which is also pcm's baseline and the look-ahead's plan."""
