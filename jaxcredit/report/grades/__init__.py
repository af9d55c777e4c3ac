"""How the tests of approved PDs are shown."""
