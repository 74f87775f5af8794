"""The home as an OCPP 1.6J central system. Only a home with such a charger imports it."""
