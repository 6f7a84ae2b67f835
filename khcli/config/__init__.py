"""The typed schema, its composition from groups and overrides, and problem files as plain data."""
