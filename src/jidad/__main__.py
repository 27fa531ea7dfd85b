import sys

from jidad.cli import main

sys.exit(main())
