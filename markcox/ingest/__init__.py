"""From the study's files to typed, linked and corrected tables."""
