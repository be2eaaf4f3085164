"""What every package uses: trees, safe arithmetic, checks, statuses and the parameters' layout."""
