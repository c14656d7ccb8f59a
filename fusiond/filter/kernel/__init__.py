"""State, mechanisation, propagation, update and the output predictor. It knows no sensor."""
