"""What is in the world and when: the schema, sites, shapes and traffic."""
