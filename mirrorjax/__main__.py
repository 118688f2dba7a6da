"""`python -m mirrorjax`."""

import sys

from mirrorjax.cli import main

sys.exit(main())
