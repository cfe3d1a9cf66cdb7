"""The cache, digests of files, and output that is replaced whole or not at all."""
