"""The command line: ``python -m firefrac check``."""

from firefrac._installation import main

raise SystemExit(main())
