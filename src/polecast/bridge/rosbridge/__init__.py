"""The rosbridge v2 protocol, as a server and as a client."""
