"""The models of the pool: each with its states, its rows for every hypothesis at once, and the events that can befall it."""
