"""They add, rename and drop columns of a versioned table."""
