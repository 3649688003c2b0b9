"""What every layer needs: errors, checks, limits, threads, compilation and safe files."""
