"""What every other package stands on: errors, files, digests, settings and workers."""
