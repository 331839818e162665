"""Whether a status can be trusted, on seeded problems with known answers."""
