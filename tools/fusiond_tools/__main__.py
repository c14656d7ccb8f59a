import sys

from fusiond_tools.cli import main

sys.exit(main())
