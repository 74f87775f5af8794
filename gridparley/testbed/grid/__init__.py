"""The AC check of a run's loads, and what each home's place on the network costs it."""
