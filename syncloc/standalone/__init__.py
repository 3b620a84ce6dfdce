"""A node without a coordinator: `track` for one radio, with the beliefs of its peers."""
