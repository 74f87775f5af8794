"""How a running utility is doing: its status, its metrics, and the client that asks for them."""
