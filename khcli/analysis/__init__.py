"""What can be read off a problem without solving it. It knows no method."""
