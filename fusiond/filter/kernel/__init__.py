"""Many whole filters in step, as arrays whose leading axis is the hypothesis; and the output predictor. It knows no sensor."""
