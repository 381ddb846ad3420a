"""What every layer shares: records, sparse rows, groupings, the shuffle and threads."""
