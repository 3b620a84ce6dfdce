"""What tracking gives its user: rows, scores, the summary and the live map."""
