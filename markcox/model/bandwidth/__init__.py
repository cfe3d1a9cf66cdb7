"""The rules that choose how wide each window is."""
