"""One model a sensor or assumption: its states, its rows for every hypothesis at once, and the events that can befall it."""
