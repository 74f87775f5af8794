"""What a utility and its homes agree on: messages, topics, the slot calendar, the link."""
