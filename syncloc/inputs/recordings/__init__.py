"""From the files that users record to a network, or to the rows that tracking follows."""
