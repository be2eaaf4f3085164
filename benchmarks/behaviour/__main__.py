import sys

from benchmarks.behaviour.record import main

sys.exit(main())
