"""What users ask of a cut QNode: ``plan``, ``estimate`` and ``draw_mpl``."""
