"""TDoA for `solve`: differences, blinks and overheard packets, as one-way packets."""
