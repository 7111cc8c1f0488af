"""Files that users give and get: channels, scenarios and exported solutions."""
