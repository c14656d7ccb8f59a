"""Many whole filters in step, as arrays whose leading axis is the hypothesis."""
