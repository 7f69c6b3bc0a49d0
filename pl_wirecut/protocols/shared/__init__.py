"""What several protocols use: shares of the shots, tomography, and Monte Carlo trials."""
