"""The networks, and the jets that they carry forward."""
