"""``python -m qsd_sparse``"""

from ._cli import main

raise SystemExit(main())
