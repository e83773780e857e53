"""The bounded solve and its options. Nothing here knows any mechanics."""
