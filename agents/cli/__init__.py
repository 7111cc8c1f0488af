"""The command lines. Each is a documented dataclass."""
