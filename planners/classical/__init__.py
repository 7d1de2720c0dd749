"""Classical MAPF: plans on certain time, and the passing order that carries them over to uncertain time."""
