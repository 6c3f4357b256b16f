"""Files -> a table -> channels on one clock; data quality; the files that commands write."""
