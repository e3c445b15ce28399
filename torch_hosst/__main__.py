import sys

from torch_hosst.cli import main

if __name__ == "__main__":
    sys.exit(main())
