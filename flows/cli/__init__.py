"""The pcm command."""
