"""What every room uses: trees, safe arithmetic, checks, statuses and the parameters' layout."""
