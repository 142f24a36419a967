"""One true record for each patient, from their exports, their feed, and what was posted and corrected."""
