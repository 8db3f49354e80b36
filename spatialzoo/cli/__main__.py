"""`python -m spatialzoo.cli`."""

from spatialzoo.cli import main

raise SystemExit(main())
