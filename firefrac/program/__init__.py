"""A step as a list of stages, with rollback and the tape. Nothing here knows any mechanics."""
