"""The public functions that inspect a cut QNode: ``plan``, ``estimate`` and ``draw_mpl``."""
