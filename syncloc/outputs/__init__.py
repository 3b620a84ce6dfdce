"""What users take away: run folders and reports."""
