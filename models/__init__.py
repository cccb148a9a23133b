"""Published models, written with the public blocks. Load them with `compartmental.load`."""
