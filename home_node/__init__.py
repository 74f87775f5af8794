"""The home: device models, responses to prices, meter input and switch output."""
