import sys

from napari_iclass.cli import main

if __name__ == "__main__":
    sys.exit(main())
